package rmsource

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/queuegraph/qengine/credit"
	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/internal/soap"
	"github.com/queuegraph/qengine/queue"
)

// rig runs a source on a virtual clock, against a model of its consumer.
type rig struct {
	*Source
	t    *testing.T
	now  time.Time
	next time.Time

	backlog   []string
	inHand    map[uint64]string
	lastTag   uint64
	credit    int
	state     map[string][]byte
	paid      []string
	dead      map[string]string
	published []edge.Outgoing

	sent []sent // not yet taken by the test
}

type sent struct {
	Request
	at time.Time
}

func newRig(t *testing.T, change func(*Config)) *rig {
	ids := 0
	config := Config{
		Dialect: soap.Newest(), URL: "http://peer/", Action: "urn:put", Window: 8, MaxBodyBytes: 1 << 20,
		Retry: Retry{Min: 200 * time.Millisecond, Max: 30 * time.Second}, Inactivity: 10 * time.Minute,
		FirstPoll: 100 * time.Millisecond, LastPoll: 30 * time.Second,
		NewID: func() string { ids++; return fmt.Sprint("urn:id:", ids) },
	}
	if change != nil {
		change(&config)
	}
	r := &rig{
		Source: &Source{Config: config}, t: t, now: time.Unix(1e9, 0), credit: config.Window,
		inHand: map[uint64]string{}, state: map[string][]byte{}, dead: map[string]string{},
	}
	r.restart()
	return r
}

func (r *rig) restart() {
	var err error
	if r.Source, err = Restore(r.Config, maps.Clone(r.state), r.now); err != nil {
		r.t.Fatal(err)
	}
	r.sent = nil
	r.commit(r.Step(r.now)) // a step may come before the deliveries do
	for _, tag := range slices.Sorted(maps.Keys(r.inHand)) {
		r.deliver(tag)
	}
	r.step()
}

func (r *rig) deliver(tag uint64) {
	r.Deliver(tag, &queue.Message{ID: r.inHand[tag], Body: []byte("<" + r.inHand[tag] + "/>")})
}

func (r *rig) publish(names ...string) {
	r.backlog = append(r.backlog, names...)
	r.step()
}

func (r *rig) step() {
	for r.commit(r.Step(r.now)); len(r.backlog) > 0 && len(r.inHand) < r.credit; r.commit(r.Step(r.now)) {
		for len(r.backlog) > 0 && len(r.inHand) < r.credit {
			r.lastTag++
			r.inHand[r.lastTag], r.backlog = r.backlog[0], r.backlog[1:]
			r.deliver(r.lastTag)
		}
	}
}

func (r *rig) commit(out Output) {
	take := func(tag uint64) string {
		name, ok := r.inHand[tag]
		if !ok {
			r.t.Fatalf("tag %d was settled twice", tag)
		}
		delete(r.inHand, tag)
		return name
	}
	for _, s := range out.Settlements {
		for _, tag := range s.Ack {
			r.paid = append(r.paid, take(tag))
		}
		for _, tag := range s.Reject {
			r.dead[take(tag)] = s.Detail
		}
		r.credit = credit.Window(s.Credit, r.credit)
		r.published = append(r.published, s.Publish...)
		applyState(r.state, s.State)
	}
	for _, request := range out.Requests {
		r.sent = append(r.sent, sent{request, r.now})
	}
	if r.next = out.Next; !r.next.IsZero() && !r.next.After(r.now) {
		r.t.Fatal("the source asks for a step in the past")
	}
}

func applyState(state, changes map[string][]byte) {
	maps.Copy(state, changes)
	maps.DeleteFunc(state, func(_ string, value []byte) bool { return value == nil })
}

func (r *rig) wait(d time.Duration) {
	end := r.now.Add(d)
	for !r.next.IsZero() && !r.next.After(end) {
		r.now = r.next
		r.step()
	}
	r.now = end
}

func describe(env *soap.Envelope) string {
	switch {
	case env.Kind != soap.Application:
		return strings.TrimSuffix(string(env.Kind), "Sequence")
	case env.Sequence == nil:
		return "poll"
	case env.Sequence.Last:
		return fmt.Sprint(env.Sequence.Number, ":last")
	}
	return fmt.Sprint(env.Sequence.Number, ":", strings.Trim(string(env.Body), "</>"))
}

// expect takes what was sent since the last call, which must be as described.
func (r *rig) expect(want string) []sent {
	r.t.Helper()
	got, taken := []string{}, r.sent
	for _, s := range taken {
		got = append(got, describe(s.Envelope))
	}
	if r.sent = nil; strings.Join(got, " ") != want {
		r.t.Fatalf("sent %q, want %q", got, want)
	}
	return taken
}

// await lets time pass until the next request, which must be as described.
func (r *rig) await(want string) sent {
	r.t.Helper()
	for len(r.sent) == 0 && !r.next.IsZero() {
		r.wait(r.next.Sub(r.now))
	}
	return r.expect(want)[0]
}

func (r *rig) answer(s sent, env *soap.Envelope) {
	r.Complete(r.now, s.Exchange, Result{Envelope: env})
	r.step()
}

// hear takes what the peer posts to the source's own address.
func (r *rig) hear(env *soap.Envelope) {
	r.t.Helper()
	if fault := r.Incoming(r.now, env); fault != nil {
		r.t.Fatal(fault)
	}
}

func (r *rig) lose(s sent) {
	r.Complete(r.now, s.Exchange, Result{Err: errSilent})
	r.step()
}

// accept answers CreateSequence, and accepts its offer.
func (r *rig) accept() {
	r.t.Helper()
	r.acceptWith(r.await("Create"), soap.Control{})
}

func (r *rig) acceptWith(create sent, c soap.Control) {
	c.ID = r.NewID()
	if create.Envelope.Control.Offer != nil && c.AcksTo == nil {
		c.AcksTo = &soap.Endpoint{Address: r.URL}
	}
	r.answer(create, &soap.Envelope{Kind: soap.CreateResponse, RelatesTo: create.Envelope.MessageID, Control: c})
}

func (r *rig) ack(buffer int, numbers ...uint64) *soap.Envelope {
	ack := soap.Ack{ID: r.ID, Buffer: buffer}
	for _, n := range numbers {
		ack.Ranges = ack.Ranges.With(n)
	}
	return &soap.Envelope{Acks: []soap.Ack{ack}}
}

// answerAll answers every request with a 202 until nothing more is sent, and returns what was.
func (r *rig) answerAll() (all []sent) {
	for len(r.sent) > 0 {
		s := r.sent[0]
		r.sent, all = r.sent[1:], append(all, s)
		r.answer(s, nil)
	}
	return all
}

func (r *rig) expectPaid(want string) {
	r.t.Helper()
	if got := strings.Join(r.paid, " "); got != want {
		r.t.Fatalf("paid %q, want %q", got, want)
	}
}

func names(count int) (all []string) {
	for i := range count {
		all = append(all, fmt.Sprint("m", i+1))
	}
	return all
}
