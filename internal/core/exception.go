package core

import (
	"github.com/queuegraph/qengine/deadletter"
	"github.com/queuegraph/qengine/selector"
)

// raise sends an accepted message, which is not lent, to its queue's
// dead-letter selector, or else does what its exception calls for.
func (c *Core) raise(m *subject, x exception) Outcome {
	q := m.queue()
	if q.Closing != nil {
		return c.dispose(m)
	}
	if s := c.deadLetterSelector(q, c.contentOf(m).rec); s != nil {
		return c.raiseThrough(m, s, x)
	}
	switch {
	case x.reason == expired, x.reason == unroutable && m.has(isCopy):
		return c.discard(m.ref, x.reason)
	case q == c.deadLetter:
		// There is nowhere further to go, and a consumer that rejects it must not spin.
		c.retryAfter(m.ref, q.config.MaxBackoff)
		return Stored
	}
	return c.leave(m, c.toDeadLetter(&x), x)
}

func (c *Core) raiseThrough(m *subject, s *selectorState, x exception) Outcome {
	if !s.open() {
		c.park(m.ref, x)
		c.stall(m.ref, nil)
		return Stored
	}
	return c.leave(m, c.through(s, c.contentOf(m).rec, &x), x)
}

// leave hands a message over by the given hop, or parks it until there is room.
func (c *Core) leave(m *subject, h hop, x exception) Outcome {
	aimed := c.extend(c.lift(m), h)
	if c.stallBehind(m.ref, aimed.queue) {
		c.park(m.ref, x)
		return Stored
	}
	pl, full := c.findRoomInstead(m.ref, aimed)
	if full != nil {
		c.park(m.ref, x)
		c.stall(m.ref, full)
		return Stored
	}
	c.pay(m.ref, false)
	c.place(&pl, confirmed, nil, 0)
	return Diverted
}

func (c *Core) park(r ref, x exception) {
	c.setState(r, parked)
	r.reason = x.reason
	if x.detail != "" {
		r.flags |= hasDetail
		r.queue().space.set(detailKey(r), []byte(x.detail[:min(len(x.detail), deadletter.MaxDetailBytes)]))
	}
}

func detailKey(r ref) []byte { return makeKey(keyParkedDetail, r.queue().id, uint64(r.pos)) }

// takeDetail removes and returns the explanation that a slot was parked with.
func (c *Core) takeDetail(r ref) string {
	if !r.has(hasDetail) {
		return ""
	}
	detail := r.queue().space.get(detailKey(r))
	r.queue().space.delete(detailKey(r))
	r.flags &^= hasDetail
	return string(detail)
}

// unpark tries a parked message's exception again. One that was unroutable is
// judged afresh, since a selector for it may have come.
func (c *Core) unpark(m *subject) {
	x := exception{reason: m.reason, detail: c.takeDetail(m.ref)}
	if x.reason != unroutable || m.queue().Closing != nil {
		c.raise(m, x)
		return
	}
	c.setReadyOrBlocked(m.ref)
	c.judge(m, m.origin(), c.matching(m.queue(), m, nil, false))
}

// origin returns how a message that is already in its queue counts.
func (s *slot) origin() origin {
	if s.has(isCopy) {
		return copied
	}
	return confirmed
}

// exhausted reports whether a message has no attempt left. In dead-letter there
// is no end to attempts, unless it has a dead-letter selector of its own.
func (c *Core) exhausted(m *subject) bool {
	q := m.queue()
	if most := q.config.MaxAttempts; most <= 0 || int(m.attempts) < most || m.has(spared) {
		return false
	}
	return q != c.deadLetter || c.deadLetterSelector(q, c.contentOf(m).rec) != nil
}

// dispose sends a message of a deleted queue where the deletion said.
func (c *Core) dispose(m *subject) Outcome {
	q := m.queue()
	d, x := q.Closing, exception{reason: queueDeleted}
	if m.has(borrowed) {
		c.makeReady(c.goHome(m.ref))
		return Diverted
	}
	if d.Discard || d.SelfDestruct && m.has(isCopy) {
		return c.discard(m.ref, queueDeleted)
	}
	name := d.Target
	if rec := c.contentOf(m).rec; name == selector.ByAddress {
		if name = rec.Address(); d.Bounce && rec.ReturnAddress() != "" {
			name = rec.ReturnAddress()
		}
	}
	switch target := c.addressee(name); {
	case target == nil || name == q.Name:
		return c.leave(m, c.toDeadLetter(&x), x)
	case d.SelfDestruct:
		return c.leave(m, hop{target: target, bounces: d.Bounce, counts: true, exception: &x}, x)
	default:
		return c.leave(m, hop{target: target}, x)
	}
}
