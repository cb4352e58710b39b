package core

import (
	"errors"
	"time"

	"github.com/queuegraph/qengine/internal/link"
	"github.com/queuegraph/qengine/internal/record"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

// An Outcome is the stored form of a queue.Outcome.
type Outcome uint8

// The outcomes.
const (
	Refused Outcome = iota
	Stored
	Duplicate
	Diverted
	Discarded
	outcomeCount
)

// Public returns the outcome as users see it.
func (o Outcome) Public() queue.Outcome {
	return [outcomeCount]queue.Outcome{"", queue.Stored, queue.Duplicate, queue.Diverted, queue.Discarded}[o]
}

// An Entry is one message to publish, and what became of it.
type Entry struct {
	// Record is nil if the message was refused before, with Err set. A body over
	// MaxInlineBody is the core's to give away. The rest is copied once it has an outcome.
	Record record.Record
	Timing *Timing

	Err     error
	Outcome Outcome
	unpaid  bool
}

// Timing is the optional times of a message.
type Timing struct {
	TTL, Delay time.Duration
	NotBefore  int64
}

// A Publish is a run of messages for one queue, each with its own outcome. It
// appears in Effects.Finished once all have one.
type Publish struct {
	Queue    string
	Producer *Session // in place of Queue
	Options  link.PublishOptions
	Entries  []Entry
	// Caller is for whoever releases the effects, and is not used here.
	Caller interface{ Answer(err error) }

	next     int
	begun    bool
	finished bool
	line     *line
	watcher  *selectorState // is owed for the entries, with WaitUntilPaid
	renewal  alarm          // of its note, while it waits
}

// Publish stores what it can now. A publish that may wait keeps its place in line for the rest.
func (c *Core) Publish(p *Publish) {
	var l *line
	switch session := p.Producer; {
	case session != nil && session.err != nil:
		c.GiveUp(p, session.err)
		return
	case session != nil:
		l = &session.selector.producer.line
	case p.Options.WaitForRoom:
		if q := c.addressee(p.Queue); q != nil {
			l = &q.line
		}
	}
	if l == nil {
		c.advance(p, c.addressee(p.Queue), nil)
	} else if len(l.waiting) > 0 || !c.advance(p, l.queue, l) {
		l.join(p)
	}
	if !p.finished && p.Options.Key != [16]byte{} {
		c.keepNote(p)
	}
}

// advance publishes p's entries in order, and reports false at one that has to wait in l.
func (c *Core) advance(p *Publish, q *queueState, l *line) (done bool) {
	if !p.begun {
		c.begin(p, q)
	}
	start := p.next
	for ; p.next < len(p.Entries); p.next++ {
		e := &p.Entries[p.next]
		c.exceptionHops = 0
		switch {
		case e.Outcome != Refused: // by an earlier send of the same batch
		case e.Record == nil:
			c.countRefusal(q, invalid)
		case q == nil:
			c.publishToNowhere(p, e)
		case !c.publishEntry(p, q, e, l):
			c.noteBatch(p, q, start)
			return false
		}
	}
	c.noteBatch(p, q, start)
	c.finishIfPaid(p)
	return true
}

func (c *Core) begin(p *Publish, q *queueState) {
	p.begun = true
	if p.Options.WaitUntilPaid {
		p.watcher = &selectorState{id: c.newID(), watch: p}
		c.lenders[p.watcher.id] = p.watcher
	}
	c.recallBatch(p, q)
}

func (c *Core) publishEntry(p *Publish, q *queueState, e *Entry, l *line) (done bool) {
	owed, mark := p.watcher, position(0)
	if p.Producer != nil {
		owed = p.Producer.selector
	} else if owed != nil {
		mark = position(p.next + 1)
	}
	if p.Producer == nil {
		addressThrough(q, p.Queue, e)
	}
	if c.isDuplicate(q, e.Record) {
		c.acceptDuplicate(q, e, owed)
		return true
	}
	if p.Producer != nil && owed.account.Left() == 0 {
		return false
	}
	var pl placement
	full, err := c.plan(&pl, q, e, planning{divertsWhenFull: l == nil})
	switch {
	case full != nil && l != nil:
		l.waitsFor = full
		c.waitForRoom(l, full)
		return false
	case err != nil:
		e.Err = err
		c.countRefusal(q, reasonOf(err))
	default:
		c.accept(q, e, &pl, published, owed, mark)
		c.noteEntry(q, e)
	}
	return true
}

// addressThrough gives a message that was sent to a name within a mailbox that name as its address.
func addressThrough(q *queueState, name string, e *Entry) {
	if len(name) != len(q.Name) && e.Record.Address() != name {
		envelope := e.Record.Envelope()
		envelope.Address = name
		e.Record = e.Record.WithEnvelope(envelope)
	}
}

type planning struct {
	divertsWhenFull bool // to the dead-letter selector
	confirmed       bool
	drains          bool // it replaces a message, so a full disk does not refuse it
}

// start begins the plan for a new message.
func (c *Core) start(pl *placement, q *queueState, e *Entry) {
	e.Record.SetPublished(c.now)
	*pl = placement{queue: q, content: content{rec: e.Record}}
	if t := e.Timing; t != nil {
		pl.due = max(t.NotBefore, c.now+int64(t.Delay))
		if t.TTL > 0 {
			pl.expires = c.now + int64(t.TTL)
		}
	}
}

// plan finds where a published message goes, or why it is refused. When that is
// for lack of room, it returns the full queues too.
func (c *Core) plan(pl *placement, q *queueState, e *Entry, how planning) (full []*queueState, err error) {
	size := e.Record.Size()
	if c.diskFull && !how.drains && !q.config.Memory {
		return nil, errDiskFull
	}
	if int64(size) > q.config.LimitBytes && q.exceptionSelectors[selector.Overflow] == nil {
		return nil, queue.ErrTooLarge.Withf("the message has %d bytes and all of queue %q holds %d: raise its limit_bytes", size, q.Name, q.config.LimitBytes)
	}
	c.start(pl, q, e)
	if q == c.deadLetter {
		pl.rec = bounce(pl.rec)
	}
	if !q.hasRoom(size) {
		roomy, full := c.findRoom(*pl)
		ok := full == nil
		if !ok && how.divertsWhenFull {
			roomy, ok = c.divert(*pl, overflow)
		}
		if !ok {
			return full, errFull(q)
		}
		*pl = roomy
		return nil, nil
	}
	m := subject{content: pl.content}
	pl.matches, pl.matched = c.matching(q, &m, nil, true), true
	if len(pl.matches) == 0 && !how.confirmed && c.fateOf(q, &m, published) == toException {
		if _, ok := c.divert(*pl, unroutable); !ok {
			return nil, queue.ErrUnroutable.Withf(
				"no selector of queue %q matches the message with address %q: check the address, add a default selector, or set unmatched: hold", q.Name, pl.rec.Address())
		}
	}
	return nil, nil
}

// accept carries out the plan for a message that was published to q.
func (c *Core) accept(q *queueState, e *Entry, pl *placement, from origin, owed *selectorState, mark position) {
	q.accepted++
	c.totals.Accepted++
	c.touchQueue(q)
	diverted := len(pl.crossings) > 0
	if owed != nil {
		c.charge(owed, diverted)
		e.unpaid = !diverted && owed.watch != nil
	}
	if diverted {
		owed, mark = nil, 0
	}
	if e.Outcome = c.place(pl, from, owed, mark); diverted && e.Outcome == Stored {
		e.Outcome = Diverted
	}
}

// charge books a loan to a producer or a waiting publish.
func (c *Core) charge(owed *selectorState, paidAtOnce bool) {
	if owed.account.Lend(); paidAtOnce {
		owed.account.Pay()
	}
	if owed.producer != nil {
		c.touchSelector(owed)
		c.accountChanged(owed)
	}
}

// publishToNowhere bounces a message for a queue that does not exist to dead-letter.
func (c *Core) publishToNowhere(p *Publish, e *Entry) {
	var pl placement
	c.start(&pl, c.deadLetter, e)
	pl, full := c.findRoom(c.extend(pl, c.toDeadLetter(&exception{reason: noQueue, queue: p.Queue})))
	kept := full == nil && !c.diskFull
	if kept {
		c.accept(c.deadLetter, e, &pl, confirmed, nil, 0)
	}
	c.countRefusal(nil, noQueue)
	if p.next > 0 && p.Entries[p.next-1].Outcome == e.Outcome && errors.Is(p.Entries[p.next-1].Err, queue.ErrNoQueue) {
		e.Err = p.Entries[p.next-1].Err // finding the nearest names is slow
	} else {
		e.Err = c.errNowhere(p.Queue, kept)
	}
}

func (c *Core) entryPaid(p *Publish, index int) {
	if p.finished {
		return
	}
	p.Entries[index].unpaid = false
	if p.next == len(p.Entries) {
		c.finishIfPaid(p)
	}
}

func (c *Core) finishIfPaid(p *Publish) {
	if p.watcher == nil || p.watcher.account.Outstanding == 0 {
		c.finish(p)
	}
}

func (c *Core) finish(p *Publish) {
	p.finished = true
	c.cancelAlarm(&p.renewal)
	if p.watcher != nil {
		delete(c.lenders, p.watcher.id)
		c.noteBatch(p, c.addressee(p.Queue), -1)
	}
	c.effects.Finished = append(c.effects.Finished, p)
	c.effects.outgoing += len(p.Entries)
}

// GiveUp ends a publish that still waits. The entries that were not stored, or
// not paid when that was asked for, get err.
func (c *Core) GiveUp(p *Publish, err error) {
	if p.finished {
		return
	}
	if p.line != nil {
		c.leaveLine(p)
	}
	p.Fail(err, false)
	c.finish(p)
}

// Fail gives err to the entries that have no final outcome, or with all to every entry.
func (p *Publish) Fail(err error, all bool) {
	for i := range p.Entries {
		switch e := &p.Entries[i]; {
		case all && e.Record != nil:
			e.Outcome, e.Err = Refused, err
		case e.Err == nil && (e.Outcome == Refused || e.unpaid):
			e.Err = err
		}
	}
}
