package rmsource

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/queuegraph/qengine/internal/soap"
)

// unrulyPeer discards what comes early, refuses some messages, and may keep its acknowledgements for the end.
type unrulyPeer struct {
	mute      bool
	expires   time.Duration
	created   int
	taken     map[string]uint64 // by sequence, the last number
	closed    map[string]bool
	delivered []string
}

func (p *unrulyPeer) handle(env *soap.Envelope) *soap.Envelope {
	if env.Kind == soap.Create {
		p.created++
		id := fmt.Sprint("urn:sequence:", p.created)
		p.taken[id] = 0
		return &soap.Envelope{Kind: soap.CreateResponse, RelatesTo: env.MessageID, Control: soap.Control{ID: id, Expires: p.expires}}
	}
	id := env.Control.ID
	if env.Sequence != nil {
		id = env.Sequence.ID
	} else if id == "" {
		id = env.AckRequested[0]
	}
	if _, known := p.taken[id]; !known {
		return &soap.Envelope{Fault: soap.Senderf(soap.UnknownSequence, "gone")}
	}
	if env.Sequence != nil && env.Sequence.Number == p.taken[id]+1 && !p.closed[id] {
		name := strings.Trim(string(env.Body), "</>")
		if strings.HasSuffix(name, "7") {
			return &soap.Envelope{Fault: soap.Senderf("", "unlucky")}
		}
		if p.taken[id]++; name != "" {
			p.delivered = append(p.delivered, name)
		}
	}
	answer := &soap.Envelope{Control: soap.Control{ID: id}, Acks: []soap.Ack{{ID: id, Ranges: soap.UpTo(p.taken[id]), Buffer: soap.NoBuffer}}}
	switch {
	case env.Kind == soap.Close:
		answer.Kind, p.closed[id] = soap.CloseResponse, true
	case env.Kind == soap.Terminate:
		answer.Kind = soap.TerminateResponse
		delete(p.taken, id)
	case p.mute:
		return nil
	}
	return answer
}

// However sequences end, nothing is paid that did not arrive, order holds, and every duplicate is counted.
func TestSimulationWithAnUnrulyPeer(t *testing.T) {
	for seed := range uint64(*seeds) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			random := rand.New(rand.NewPCG(seed, 1))
			p := &unrulyPeer{mute: random.IntN(2) == 0, expires: time.Duration(random.IntN(3)) * time.Second, taken: map[string]uint64{}, closed: map[string]bool{}}
			r := newRig(t, func(c *Config) { c.Window, c.RM = 1+random.IntN(10), []soap.RM{soap.RM10, soap.RM11}[random.IntN(2)] })
			all := names(30)
			unpublished := all
			for turn := 0; len(r.paid)+len(r.dead) < len(all); turn++ {
				chance := func(percent int) bool { return turn < 600 && random.IntN(100) < percent }
				switch {
				case turn == 20_000, len(r.sent)+len(unpublished) == 0 && r.next.IsZero():
					t.Fatalf("stuck with %d paid: %+v", len(r.paid), r.Status())
				case len(unpublished) > 0 && random.IntN(4) == 0:
					r.publish(unpublished[0])
					unpublished = unpublished[1:]
				case chance(1):
					r.restart()
				case chance(1):
					clear(p.taken)
				case len(r.sent) == 0 || chance(10):
					r.wait(min(max(0, r.next.Sub(r.now)), time.Minute))
				default:
					i := random.IntN(len(r.sent))
					s := r.sent[i]
					if r.sent = slices.Delete(r.sent, i, i+1); chance(15) {
						r.lose(s)
					} else if answer := p.handle(s.Envelope); chance(15) {
						r.lose(s)
					} else {
						r.answer(s, answer)
					}
				}
			}
			want := slices.DeleteFunc(all, func(name string) bool { return r.dead[name] != "" && strings.HasSuffix(name, "7") })
			var first []string
			for _, name := range p.delivered {
				if !slices.Contains(first, name) {
					first = append(first, name)
				}
			}
			if !slices.Equal(first, want) || int64(len(p.delivered)-len(first)) > r.Counts.PossibleDuplicates {
				t.Errorf("delivered %v, with %+v", p.delivered, r.Counts)
			}
		})
	}
}
