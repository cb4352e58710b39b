package rmsource

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/internal/rmdest"
	"github.com/queuegraph/qengine/internal/rmmessage"
	"github.com/queuegraph/qengine/internal/soap"
	"github.com/queuegraph/qengine/queue"
)

var seeds = flag.Int("seeds", 150, "how many seeds the simulation runs")

// farSide is a destination's state machine over a model of its producer and queue.
type farSide struct {
	t        *testing.T
	window   int
	replies  bool
	sequence *rmdest.Sequence
	state    map[string][]byte
	queued   []queue.Message
	paid     int
}

func (f *farSide) change(do func(*edge.Handover)) {
	var h edge.Handover
	do(&h)
	f.queued = append(f.queued, h.Messages...)
	applyState(f.state, h.State)
}

func (f *farSide) handle(now time.Time, env *soap.Envelope) *soap.Envelope {
	conditions := func() rmdest.Conditions {
		return rmdest.Conditions{Now: now, Window: f.window, FlowControl: true, Outstanding: len(f.queued) - f.paid}
	}
	if env.Kind == soap.Create {
		return f.create(now, env)
	}
	s := f.sequence
	if env.Kind != soap.Application {
		f.t.Fatalf("the source gave up a healthy sequence with %s", env.Kind)
	}
	f.change(func(h *edge.Handover) {
		if ack := env.AckFor(s.Offer); ack != nil && s.AckReplies(h, ack) != nil {
			f.t.Fatalf("replies that were not sent are acknowledged: %v", ack)
		}
		if env.Sequence != nil && s.Admits(conditions(), env) {
			m := rmmessage.FromEnvelope(env)
			if f.replies {
				m.ReturnAddress = "back"
			}
			s.Receive(h, env, m)
			s.Release(h, s.Ready())
		}
	})
	if unpaid := conditions().Outstanding + s.Held(); unpaid > f.window {
		f.t.Fatalf("%d unpaid in a window of %d", unpaid, f.window)
	}
	return s.Answer(conditions(), env)
}

func (f *farSide) create(now time.Time, env *soap.Envelope) *soap.Envelope {
	answer := &soap.Envelope{Kind: soap.CreateResponse, RelatesTo: env.MessageID, Control: soap.Control{ID: "urn:far"}}
	terms := &rmdest.Terms{Dialect: env.Dialect, ID: "urn:far"}
	if f.replies {
		terms.Offer, answer.Control.AcksTo = env.Control.Offer.ID, &env.To
	}
	// The model has room for one sequence, so the source's latest offer wins.
	if f.sequence == nil || len(f.sequence.Received()) == 0 && f.sequence.Offer < terms.Offer {
		f.change(func(h *edge.Handover) { f.sequence = rmdest.New(h, terms, now) })
	}
	return answer
}

func (f *farSide) consume(now time.Time) {
	if f.paid == len(f.queued) {
		return
	}
	if f.paid++; f.replies {
		f.change(func(h *edge.Handover) {
			if err := f.sequence.Reply(h, uint64(f.paid), &queue.Message{Body: f.queued[f.paid-1].Body}, now); err != nil {
				f.t.Fatal(err)
			}
		})
	}
}

// packet is a request on its way out, or its result on the way back.
type packet struct {
	sent
	from   *Source // a crash leaves nobody to hear the result
	result *Result
}

// The two state machines meet over a network that loses, repeats and reorders,
// while either side crashes. Then the network heals, and all must have arrived.
func TestSimulation(t *testing.T) {
	for seed := range uint64(*seeds) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) { simulate(t, rand.New(rand.NewPCG(seed, 0))) })
	}
}

func simulate(t *testing.T, random *rand.Rand) {
	far := &farSide{t: t, window: 1 + random.IntN(10), replies: random.IntN(2) == 0, state: map[string][]byte{}}
	ids := 0
	r := newRig(t, func(c *Config) {
		c.Window, c.NewID = 1+random.IntN(10), func() string { ids++; return fmt.Sprintf("urn:id:%09d", ids) }
		if far.replies {
			withReplies(c)
		}
	})
	want := names(40)
	r.publish(want...)
	var network []packet
	for turn := 0; len(r.paid) < len(want); turn++ {
		if turn == 50_000 {
			t.Fatalf("stuck with %d paid: %+v", len(r.paid), r.Status())
		}
		chance := func(percent int) bool { return turn < 1500 && random.IntN(100) < percent }
		for _, s := range r.sent {
			network = append(network, packet{sent: s, from: r.Source})
		}
		r.sent = nil
		switch {
		case chance(1):
			r.restart()
		case chance(1):
			var err error
			if far.sequence, err = rmdest.Restore(far.state, r.now); err != nil {
				t.Fatal(err)
			}
		case random.IntN(5) == 0:
			far.consume(r.now)
		case len(network) == 0 && r.next.IsZero():
			t.Fatalf("the source waits for nothing: %+v", r.Status())
		case len(network) == 0:
			r.wait(r.next.Sub(r.now))
		case chance(10):
			r.wait(time.Duration(random.Int64N(1 << random.IntN(36))))
		default:
			i := random.IntN(len(network))
			p := network[i]
			network = slices.Delete(network, i, i+1)
			switch {
			case p.result == nil && chance(10):
				network = append(network, p, packet{sent: p.sent})
			case chance(20):
				p.result = &Result{Err: errSilent}
				network = append(network, p)
			case p.result == nil:
				p.result = &Result{Envelope: far.handle(r.now, p.Envelope)}
				network = append(network, p)
			case p.from == r.Source:
				r.Complete(r.now, p.Exchange, *p.result)
				r.step()
			}
		}
		if len(r.paid) > len(far.queued) {
			t.Fatalf("%d are paid, and only %d have arrived", len(r.paid), len(far.queued))
		}
	}
	var arrived []string
	for _, m := range far.queued {
		arrived = append(arrived, strings.Trim(string(m.Body), "</>"))
	}
	if !slices.Equal(arrived, want) {
		t.Errorf("arrived: %v", arrived)
	}
	if far.replies && len(r.published) != len(want) {
		t.Errorf("%d replies for %d requests", len(r.published), len(want))
	}
	for _, reply := range r.published {
		if id := reply.Message.Headers.Get(rmmessage.RequestID); string(reply.Message.Body) != "<"+id+"/>" {
			t.Errorf("%s got the reply %s", id, reply.Message.Body)
		}
	}
}
