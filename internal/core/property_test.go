package core_test

import (
	"errors"
	"flag"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/queuegraph/qengine/credit"
	"github.com/queuegraph/qengine/deadletter"
	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/internal/core"
	"github.com/queuegraph/qengine/internal/link"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

// TestTheCoreDoesWhatTheModelAllows gives random commands to a core and to the
// reference model. After each it compares all that can be seen, and audits the store.
// For a long run, add -rapid.checks=5000 -rapid.seed=0.
func TestTheCoreDoesWhatTheModelAllows(t *testing.T) {
	given := map[string]bool{}
	flag.Visit(func(f *flag.Flag) { given[f.Name] = true })
	for name, value := range map[string]string{"rapid.checks": "30", "rapid.seed": "1", "rapid.nofailfile": "true"} {
		if !given[name] {
			if err := flag.Set(name, value); err != nil {
				t.Fatal(err)
			}
		}
	}
	rapid.Check(t, func(t *rapid.T) {
		p := newPair(t)
		actions := []func(){
			func() {}, // what a step shrinks to
			p.publish, p.publish, p.publish, p.publish, p.publish, p.publish, p.settle, p.settle, p.settle, p.settle, p.settle, p.settle, p.wait, p.wait, p.wait,
			p.consume, p.consume, p.declareSelector, p.declareSelector, p.adjust, p.forward, p.redrive, p.leave, p.declareQueue, p.deleteSelector, p.crash, p.deleteQueue,
		}
		for range 120 {
			actions[p.roll(len(actions))]()
			p.compare()
		}
		p.rig.checkNothingLeaks()
	})
}

// A pair is a core and the model, in step.
type pair struct {
	t        *rapid.T
	rig      *rig
	world    *world
	sessions map[int]*core.Session // by the id of the model's selector
	handouts []handout             // since the last comparison
	unacked  []receipt
	names    int
	arrivals int // in the model, at the last comparison
}

// Selectors lead only to later queues, so that there is no cycle. The last two are also the addresses.
var queueNames = []string{"a", "b", "c", "d"}

func newPair(t *rapid.T) *pair {
	p := &pair{t: t, world: &world{}, sessions: map[int]*core.Session{}}
	p.rig = newRig(t, core.Options{CacheBytes: pick[int64](p, 0, 5000, 1<<20), JournalFrom: p.roll(5), JournalBytes: pick(p, 0, 500, 20_000)}, p.record)
	p.putQueue(queue.DeadLetter, queue.Config{Limit: pick[int64](p, 100, 2), Backoff: time.Second, MaxBackoff: time.Second})
	for _, name := range queueNames {
		config := p.queueConfig()
		p.windOn(name, config.Memory, pick(p, 0, 253))
		p.putQueue(name, config)
	}
	for range 2 + p.roll(5) {
		p.declareSelector()
	}
	p.consume()
	p.compare()
	return p
}

// windOn passes messages through a queue, so that the next ones lie across the end of a page.
func (p *pair) windOn(name string, memory bool, count int) {
	p.putQueue(name, queue.Config{Topic: true, Memory: memory})
	publish := &core.Publish{Queue: name}
	for range count {
		publish.Entries = append(publish.Entries, p.rig.entry(name, queue.Message{}))
	}
	p.rig.Publish(publish)
	p.world.accepted += int64(count)
	p.world.processed += int64(count)
}

// evenByte shrinks to 0 like rapid's own numbers, but does not favour small ones.
var evenByte = rapid.Custom(func(t *rapid.T) (b int) {
	for range 8 {
		if b *= 2; rapid.Bool().Draw(t, "bit") {
			b++
		}
	}
	return b
})

func (p *pair) roll(n int) int { return evenByte.Draw(p.t, "roll") * n / 256 }

func pick[T any](p *pair, choices ...T) T { return choices[p.roll(len(choices))] }

func (p *pair) oneIn(n int) bool { return p.roll(n) == n-1 }

func (p *pair) newName(kind string) string {
	p.names++
	return fmt.Sprint(kind, p.names)
}

func (p *pair) record(effects core.Effects) {
	for _, box := range effects.Outboxes {
		for id, session := range p.sessions {
			for _, d := range box.Deliveries {
				if r := (receipt{id, d.Tag}); session == box.Session {
					p.handouts, p.unacked = append(p.handouts, handout{r, label(messageOf(d).Body), d.Attempt}), append(p.unacked, r)
				}
			}
		}
	}
}

func (p *pair) compare() {
	p.rig.rest()
	p.rig.audit()
	s := search{want: p.rig.view(), seen: map[string]bool{}}
	found := s.explain(p.world, p.handouts)
	if found == nil && len(s.seen) >= mostStates {
		p.t.Skip("there are too many orders of moves to try")
	}
	if found == nil {
		p.t.Fatalf("from\n%s\n\nthe core delivers %v and comes to\n%s\n\nwhich the model does not allow. It can come to\n%s", p.world.view(), p.handouts, s.want, s.closest)
	}
	if found.hasTwins(p.arrivals) {
		p.t.Skip("the model cannot know which twin is which")
	}
	p.world, p.handouts, p.arrivals = found, nil, found.arrivals
	for _, m := range found.messages {
		m.confirmed = true
	}
}

func (p *pair) sameError(got, want error) {
	if !errors.Is(got, want) {
		p.t.Fatalf("the core says %v, and the model %v, in\n%s", got, want, p.world.view())
	}
}

func (p *pair) queueConfig() queue.Config {
	config := queue.Config{
		Limit: pick[int64](p, 6, 3, 2, 1), History: pick[int64](p, 0, 2), Topic: p.oneIn(8), SelfDestruct: p.oneIn(4), Memory: p.oneIn(5),
		TTL: pick(p, 0, 0, 0, 7*time.Second), MaxAttempts: pick(p, 10, 2, 1), Backoff: pick(p, queue.Off, 2*time.Second),
		MaxBackoff: 2 * time.Second, AckWait: 10 * time.Second, DedupeWindow: 5 * time.Second,
	}
	if !config.Topic {
		config.Unmatched = pick(p, "", "", "", queue.Hold, queue.Hold, queue.Reject, queue.Discard)
	}
	return config
}

func (p *pair) putQueue(name string, config queue.Config) {
	p.t.Logf("queue %s %+v", name, config)
	p.rig.must(p.rig.DeclareQueue(name, config))
	p.world.declareQueue(name, config)
}

func (p *pair) declareQueue() {
	name, config := pick(p, queueNames...), p.queueConfig()
	if id := p.world.queueNamed(name); id != nobody {
		config.Memory = p.world.queues[id].Memory
	}
	p.putQueue(name, config)
}

func (p *pair) deleteQueue() {
	name := pick(p, queueNames...)
	options := pick(p, queue.DeleteOptions{}, queue.DeleteOptions{Discard: true}, queue.DeleteOptions{MoveTo: pick(p, p.world.queueNames()...)})
	if id := p.world.queueNamed(name); id == nobody {
		p.putQueue(name, p.queueConfig())
	} else if options.MoveTo != name {
		p.t.Logf("delete queue %s %+v", name, options)
		p.sameError(p.rig.DeleteQueue(name, options), p.world.deleteQueue(id, options))
	}
}

func (p *pair) match() string { return pick(p, "", "", "", "c", "d") }

func (p *pair) declareSelector() {
	w, first := p.world, p.roll(len(queueNames)-1)
	from, to := queueNames[first], pick(p, queueNames[first+1], pick(p, queueNames[first+1:]...))
	if p.oneIn(12) {
		to = queue.DeadLetter
	}
	s := refSelector{Config: selector.Config{Name: p.newName("s"), From: from}, from: w.queueNamed(from), to: w.queueNamed(to), window: pick(p, 3, 2, 1)}
	if s.When = pick(p, "", "", "", "", "", selector.Default, selector.Overflow, selector.DeadLetter); s.When == "" {
		s.Match = p.match()
	}
	if first < 2 && s.When != selector.Overflow && p.oneIn(6) {
		to, s.to = selector.ByAddress, byAddress
	}
	switch s.Credit = s.window; {
	case s.from == nobody || s.to == nobody || s.When != "" && slices.ContainsFunc(w.selectors, s.rivals):
		return
	case s.When == "" && p.oneIn(5):
		s.Copy, s.Credit = to, 0
	case p.oneIn(4):
		s.Bounce = to
	default:
		s.Move, s.Pay = to, pick(p, "", "", "", selector.PayOnArrival)
	}
	p.t.Logf("selector %+v", s.Config)
	p.rig.must(errors.Join(s.Check(), p.rig.DeclareSelector(s.Config)))
	w.addSelector(s)
}

// withSelector calls f with one of the wanted selectors, if there is one.
func (p *pair) withSelector(wanted func(*refSelector) bool, f func(id int, s *refSelector)) {
	if ids := p.world.selectorsWhere(wanted); len(ids) > 0 {
		id := pick(p, ids...)
		f(id, &p.world.selectors[id])
	}
}

func (p *pair) deleteSelector() {
	p.withSelector(func(*refSelector) bool { return true }, func(id int, s *refSelector) {
		p.t.Logf("delete selector %s", s.Name)
		p.rig.must(p.rig.DeleteSelector(s.Name))
		p.world.selfDestruct(p.world.deleteSelector(id))
	})
}

func (p *pair) adjust() {
	p.withSelector(func(*refSelector) bool { return true }, func(_ int, s *refSelector) {
		if s.Copy != "" || s.Paused || p.oneIn(3) {
			s.Paused = !s.Paused
			p.rig.must(p.rig.SetPaused(s.Name, s.Paused))
		} else {
			s.window = p.roll(5)
			p.rig.must(p.rig.SetCredit(s.Name, s.window))
		}
		p.t.Logf("%s has the window %d, paused %t", s.Name, s.window, s.Paused)
	})
}

// consume attaches a new consumer, or takes over the name of an old one.
func (p *pair) consume() {
	w, from := p.world, pick(p, p.world.queueNames()...)
	id := len(w.selectors)
	s := refSelector{Config: selector.Config{From: from, Match: p.match()}, from: w.queueNamed(from), to: nobody, named: p.oneIn(2)}
	if named := w.selectorsWhere(func(s *refSelector) bool { return s.named }); len(named) > 0 && p.oneIn(3) {
		id = pick(p, named...)
		w.vacate(id, true)
		s = w.selectors[id]
	} else if w.selectors = append(w.selectors, s); s.named {
		s.Name = p.newName("named")
	}
	s.window, s.remote, s.attached, s.lastSeen, s.absentUntil = pick(p, 3, 2, 1), p.oneIn(2), true, w.now, 0
	config := edge.ConsumerConfig{Name: s.Name, Credit: credit.Setting(s.window), Match: s.Match, Operation: selector.Move}
	if s.remote {
		config.Lease = remoteLease
	}
	p.sessions[id] = new(core.Session)
	info, err := p.rig.Consume(p.sessions[id], fmt.Sprint(id), s.From, config)
	p.rig.must(err)
	s.Name = info.Name
	w.selectors[id] = s
	p.t.Logf("consume %s as %s (%d) %+v", s.From, info.Name, id, config)
}

func (p *pair) leave() {
	p.withSelector(func(s *refSelector) bool { return s.attached }, func(id int, s *refSelector) {
		p.t.Logf("close %s", s.Name)
		p.rig.must(p.rig.CloseConsumer(p.sessions[id], false))
		p.world.closeConsumer(id)
	})
}

func (p *pair) message(queueName string, withID bool) (core.Entry, refMessage) {
	name := p.newName("m")
	m := queue.Message{
		Body: []byte(name + strings.Repeat(" ", pick(p, 0, 0, 3000))), Address: pick(p, "c", "d"), ReturnAddress: pick(p, "", "d"),
		Group: pick(p, "", "", "g", "g", "h"), Priority: pick(p, 0, 0, 0, 5), TTL: pick(p, 0, 0, 0, 4*time.Second), Delay: pick(p, 0, 0, 0, 0, 3*time.Second),
	}
	if withID {
		m.ID = pick(p, "", "", "x", "y")
	}
	p.t.Logf("for %s: %s id=%s to=%s return=%s group=%s priority=%d ttl=%s delay=%s", queueName, name, m.ID, m.Address, m.ReturnAddress, m.Group, m.Priority, m.TTL, m.Delay)
	at := stop{envelope: envelope{address: m.Address, returnAddress: m.ReturnAddress}, expires: m.TTL}
	return p.rig.entry(queueName, m), refMessage{body: name, id: m.ID, group: m.Group, priority: m.Priority, due: m.Delay, stops: []stop{at}}
}

func (p *pair) publish() {
	name := pick(p, "a", pick(p, queueNames...))
	id := p.world.queueNamed(name)
	waits := id != nobody && len(p.world.queues[id].line) < 2 && p.oneIn(5)
	entry, m := p.message(name, !waits)
	publish := &core.Publish{Queue: name, Entries: []core.Entry{entry}, Options: link.PublishOptions{WaitForRoom: waits}}
	if p.rig.Publish(publish); waits {
		p.t.Logf("which waits for room")
		p.world.queues[id].line = append(p.world.queues[id].line, m)
	} else {
		p.sameError(publish.Entries[0].Err, p.world.publish(name, m, true))
	}
}

// withReceipt calls f with a delivery that was not acked: mostly one that is still in hand.
func (p *pair) withReceipt(f func(receipt, *core.Session)) {
	w, late := p.world, p.oneIn(5)
	receipts := slices.DeleteFunc(slices.Clone(p.unacked), func(r receipt) bool {
		s := &w.selectors[r.consumer]
		return s.deleted || !s.attached || !late && w.inHand(r) == nil
	})
	if len(receipts) > 0 {
		r := pick(p, receipts[max(0, len(receipts)-5):]...)
		w.selectors[r.consumer].lastSeen = w.now
		f(r, p.sessions[r.consumer])
	}
}

func (p *pair) acked(r receipt) {
	p.unacked = slices.DeleteFunc(p.unacked, func(other receipt) bool { return other == r })
}

func (p *pair) settle() {
	p.withReceipt(func(r receipt, session *core.Session) {
		w, v := p.world, link.Verdict{Tag: r.tag, Op: pick(p, link.Ack, link.Ack, link.Ack, link.Release, link.Release, link.ReleaseAfter, link.Return, link.Reject, link.Extend)}
		q, m := &w.queues[w.selectors[r.consumer].from], w.inHand(r)
		var want error
		switch {
		case v.Op == link.Ack:
			if want = w.ack(r); want == nil {
				p.acked(r)
			}
		case m == nil:
			want = queue.ErrStaleDelivery
		case v.Op == link.Release:
			w.release(m, q.Backoff)
		case v.Op == link.ReleaseAfter:
			v.Delay = pick(p, 0, time.Second)
			w.release(m, v.Delay)
		case v.Op == link.Return:
			w.giveBack(m)
		case v.Op == link.Reject:
			v.Detail = pick(p, "", "it is bad")
			w.reject(m)
		default:
			m.deadline, m.accompanied = w.now+q.AckWait, false
		}
		p.t.Logf("%s says %+v", w.selectors[r.consumer].Name, v)
		p.sameError(p.rig.Settle(session, core.Settlement{Verdicts: []link.Verdict{v}}), want)
	})
}

func (p *pair) forward() {
	p.withReceipt(func(r receipt, session *core.Session) {
		p.t.Logf("forward %v", r)
		name := pick(p, queueNames...)
		entry, m := p.message(name, false)
		after := p.world.clone()
		want := after.ack(r)
		if want == nil {
			want = after.publish(name, m, false)
		}
		p.sameError(p.rig.Settle(session, core.Settlement{Verdicts: []link.Verdict{{Tag: r.tag, Op: link.Ack}}, Publish: []core.Entry{entry}, Queues: []string{name}}), want)
		if want == nil {
			p.world = after
			p.acked(r)
		}
	})
}

func (p *pair) redrive() {
	name := pick(p, queue.DeadLetter, pick(p, p.world.queueNames()...))
	p.t.Logf("redrive %s", name)
	rd, err := core.NewRedrive(name, deadletter.RedriveOptions{Count: 1})
	p.rig.must(err)
	p.rig.must(p.rig.redrive(rd))
	p.world.redrive(p.world.queueNamed(name))
}

func (p *pair) wait() {
	end := p.world.now + pick(p, 300*time.Millisecond, 1100*time.Millisecond, 3*time.Second, 11*time.Second, 11*time.Second, time.Minute)
	for p.world.now < end {
		p.world.now = p.world.nextTimer(end)
		p.t.Logf("the time is %s", p.world.now)
		p.rig.setTime(p.world.now)
		p.compare()
	}
}

// crash restarts the core, after which most consumers come back.
func (p *pair) crash() {
	p.t.Logf("crash")
	p.rig.open()
	p.world.crash()
	p.compare()
	for _, id := range p.world.selectorsWhere(func(s *refSelector) bool { return s.absentUntil != 0 }) {
		if s := &p.world.selectors[id]; !p.oneIn(4) {
			p.t.Logf("resume %s", s.Name)
			p.sessions[id] = new(core.Session)
			_, err := p.rig.Resume(p.sessions[id], fmt.Sprint(id))
			p.rig.must(err)
			p.rig.Took(p.sessions[id], 0)
			s.attached, s.absentUntil, s.lastSeen = true, 0, p.world.now
		}
	}
}
