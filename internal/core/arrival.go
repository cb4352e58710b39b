package core

import (
	"github.com/queuegraph/qengine/internal/record"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

// An origin is how a message came to a queue, which decides what may be done when it is unroutable.
type origin uint8

const (
	published origin = iota // its sender still waits for an answer
	copied
	confirmed
)

// admit gives a new slot its deadline, its place in its group and its delay.
func (c *Core) admit(m *subject, due, expires int64) {
	q := m.queue()
	q.arrived++
	if ttl := int64(q.config.TTL); ttl > 0 && (expires == 0 || c.now+ttl < expires) {
		expires = c.now + ttl
	}
	if expires != 0 {
		c.editExtra(m.ref).expires = expires
	}
	if m.has(grouped) {
		c.joinGroup(m)
	}
	if due > c.now {
		c.editExtra(m.ref).due = due
		m.flags |= unjudged
		c.setState(m.ref, delayed)
	}
}

// arrive applies the rules for a message that has room: copy it, then lend it, hold it or raise an exception.
func (c *Core) arrive(m *subject, from origin) Outcome {
	return c.arriveMatched(m, from, c.matching(m.queue(), m, nil, true))
}

func (c *Core) arriveMatched(m *subject, from origin, matches []*route) Outcome {
	if m.queue().copierCount > 0 {
		c.copyOut(m)
	}
	return c.judge(m, from, matches)
}

func (c *Core) judge(m *subject, from origin, matches []*route) Outcome {
	if len(matches) > 0 {
		if m.state == ready {
			c.offer(m, matches)
		}
		return Stored
	}
	q := m.queue()
	switch c.fateOf(q, m, from) {
	case toDefault:
		return c.raiseThrough(m, c.exceptionSelector(q, selector.Default, c.contentOf(m).rec), exception{reason: unroutable})
	case toHistory:
		c.process(m.ref)
	case toException:
		return c.raise(m, exception{reason: unroutable})
	case toDiscard:
		return c.discard(m.ref, unroutable)
	case toHold:
	}
	return Stored
}

// A fate is what becomes of a message that no ordinary MOVE or BOUNCE matches.
type fate uint8

const (
	toHold fate = iota
	toDefault
	toHistory
	toException
	toDiscard
)

func (c *Core) fateOf(q *queueState, m *subject, from origin) fate {
	if q == c.deadLetter && c.contentOf(m).rec.Has(record.Looping) {
		return toHold
	}
	if q.exceptionSelectors[selector.Default] != nil && c.exceptionSelector(q, selector.Default, c.contentOf(m).rec) != nil {
		return toDefault
	}
	switch mode := q.config.Unmatched; {
	case q.config.Topic:
		return toHistory
	case mode == queue.Hold || q == c.deadLetter:
		return toHold
	case mode == queue.Reject:
		return toException
	case len(q.routes) == 0, q.queueTakers == 0 && from == confirmed:
		return toHold
	case mode == queue.Discard:
		return toDiscard
	}
	return toException
}

// makeReady lets a slot that has waited for something else be lent again.
func (c *Core) makeReady(r ref) {
	if r.queue().Closing != nil {
		c.setState(r, parked)
		r.reason = queueDeleted
		c.sweepOf(r.queue()).todo.add(r.pos)
		return
	}
	// In recovery its record may be lost, and every route has yet to look at everything.
	if c.setReadyOrBlocked(r) && !c.recovering {
		m := subject{ref: r}
		c.enlist(r.pos, c.matching(r.queue(), &m, nil, false))
	}
}

func (c *Core) setReadyOrBlocked(r ref) (isReady bool) {
	if r.extra().prev != 0 {
		c.setState(r, blocked)
		return false
	}
	c.setState(r, ready)
	return true
}

func (c *Core) enlist(pos position, routes []*route) {
	for _, r := range routes {
		if len(r.queue.holdUps) > 0 {
			c.endHoldUps(r.queue, span{pos + 1, laneStart(historyLane)})
		}
		r.todo.add(pos)
		c.activate(r)
	}
}
