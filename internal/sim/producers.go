package sim

import (
	"context"
	"slices"
	"strconv"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/internal/core"
	"github.com/queuegraph/qengine/internal/link"
)

// A publish is a batch that has had no answer yet.
type publish struct {
	core.Publish
	serials  []int
	noted    int // so many outcomes are in the ledger
	answered bool
}

func (p *publish) Answer(error) { p.answered = true }

type producer struct {
	session     core.Session
	name, queue string
	named       bool
	ended       bool
}

func (*producer) Deliver(core.Outbox)        {}
func (*producer) Account(core.AccountChange) {}
func (p *producer) End(error)                { p.ended = true }

func (w *world) newEntries(queueName string, count int) (serials []int, entries []core.Entry) {
	for range count {
		serial, entry := w.newEntry(queueName)
		serials, entries = append(serials, serial), append(entries, entry)
	}
	return serials, entries
}

func (w *world) publish() {
	count := 1 + w.IntN(3)
	if w.burst && len(w.facts) < 400 && w.oneIn(5) {
		count = 280 // more than a page
	}
	w.send(core.Publish{
		Queue: pick(w, w.names[0], pick(w, w.names...)), Options: link.PublishOptions{WaitForRoom: w.oneIn(4), WaitUntilPaid: w.oneIn(6)},
	}, count)
}

func (w *world) send(batch core.Publish, count int) {
	p := &publish{Publish: batch}
	p.serials, p.Entries = w.newEntries(p.Queue, count)
	p.Caller, w.waiting = p, append(w.waiting, p)
	w.trace("publish %v to %s, producer %t, waits for room %t, for payment %t", p.serials, p.Queue, p.Producer != nil, p.Options.WaitForRoom, p.Options.WaitUntilPaid)
	w.core.Publish(&p.Publish)
}

// noteOutcomes enters what publishes have come to since the last step.
func (w *world) noteOutcomes() {
	// Lines do not move in the order of their publishes, so a duplicate may be of one further on.
	var duplicates []func()
	for _, p := range w.waiting {
		for ; p.noted < len(p.Entries); p.noted++ {
			serial, e := p.serials[p.noted], &p.Entries[p.noted]
			if e.Outcome == core.Refused && e.Err == nil {
				w.require(!p.answered, "message %d was answered with no outcome", serial)
				break
			}
			if e.Outcome == core.Duplicate {
				duplicates = append(duplicates, func() { w.noteOutcome(serial, e, true) })
			} else {
				w.noteOutcome(serial, e, true)
			}
		}
	}
	for _, note := range duplicates {
		note()
	}
	w.waiting = slices.DeleteFunc(w.waiting, func(p *publish) bool { return p.answered })
}

func (w *world) checkAllAnswered() {
	for _, p := range w.waiting {
		w.require(p.answered, "the publish of %v has no answer", p.serials)
	}
}

func (w *world) giveUp() {
	if len(w.waiting) > 0 {
		p := pick(w, w.waiting...)
		w.trace("give up %v", p.serials)
		w.core.GiveUp(&p.Publish, context.Canceled)
	}
}

func (w *world) produce() {
	w.producers = slices.DeleteFunc(w.producers, func(p *producer) bool { return p.ended })
	if len(w.producers) == 0 || w.oneIn(8) {
		w.attachProducer()
		return
	}
	switch p, n := pick(w, w.producers...), w.IntN(10); {
	case n < 5:
		w.send(core.Publish{Queue: p.queue, Producer: &p.session}, 1+w.IntN(3))
	case n < 9:
		w.handOver(p)
	default:
		w.trace("close producer %s: %v", p.name, w.core.CloseProducer(&p.session, w.oneIn(3)))
	}
}

func (w *world) attachProducer() {
	p := &producer{queue: pick(w, w.names...), named: w.oneIn(2)}
	config := edge.ProducerConfig{Credit: pick(w, 0, 1, 3)}
	if p.named {
		config.Name = "p-" + p.queue
	}
	p.session.Sink = p
	var err error
	p.name, err = w.core.Produce(&p.session, p.queue, config)
	if w.trace("producer %s %+v: %v", p.name, config, err); err != nil {
		return
	}
	w.producers = append(w.producers, p)
	state, err := w.core.State(&p.session)
	w.must(err)
	got, want := string(state["last"]), w.ledger.states[p.name]
	w.require(got == want, "producer %s has the state %q, and committed %q", p.name, got, want)
}

// handOver commits messages together with the producer's state.
func (w *world) handOver(p *producer) {
	count := 1 + w.IntN(2)
	if w.stats.Producers[p.name].Credit < count { // keeping to its window is up to whoever commits
		return
	}
	serials, entries := w.newEntries(p.queue, count)
	h, last := core.Handover{Entries: entries, Confirmed: w.oneIn(2)}, strconv.Itoa(serials[count-1])
	if p.named {
		h.State = map[string][]byte{"last": []byte(last)}
	}
	err := w.core.Commit(&p.session, h)
	if w.trace("%s commits %v, confirmed %t: %v", p.name, serials, h.Confirmed, err); err != nil {
		return
	}
	for i, serial := range serials {
		w.require(entries[i].Outcome != core.Refused, "message %d was left out of a commit", serial)
		w.noteOutcome(serial, &entries[i], true)
	}
	if p.named {
		if w.ledger.states == nil {
			w.ledger.states = map[string]string{}
		}
		w.ledger.states[p.name] = last
	}
}
