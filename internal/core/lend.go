package core

import "slices"

// A dispatcher works off the to-do lists of a queue's routes.
type dispatcher struct {
	scheduling
	queue  *queueState
	active []*route
}

// compared is how many active routes are searched for the oldest message. With
// more of them each route is still served in order, but not all routes together.
const compared = 8

func (d *dispatcher) next() *route {
	var best *route
	for i := 0; i < min(len(d.active), compared); {
		r := d.active[i]
		if d.queue.states[ready] == 0 {
			r.todo, r.unseen = r.todo[:0], nil
		}
		if len(r.todo) == 0 || r.ready.empty() {
			r.active, d.active[i] = false, d.active[0]
			d.active[0] = nil
			d.active = d.active[1:]
			i, best = 0, nil
			continue
		}
		if best == nil || r.todo[0].from < best.todo[0].from {
			best = r
		}
		i++
	}
	return best
}

func (d *dispatcher) step(c *Core) (more bool) {
	r := d.next()
	if r == nil {
		return false
	}
	q, first := d.queue, r.todo[0].from
	at, found := c.seek(q, &r.todo, isReady)
	if !found || at.pos != first && len(d.active) > 1 {
		return true // another route may have an older one
	}
	r.todo.dropBefore(at.pos + 1)
	m := subject{ref: at}
	if r.key.conditional() || q == c.deadLetter {
		r.unseen.dropBefore(at.pos)
		unseen := r.unseen.hasBefore(at.pos + 1)
		r.unseen.dropBefore(at.pos + 1)
		if !r.trigger.MatchesAddress(c.contentOf(&m).rec.Address()) || !c.passes(r, &m, unseen) {
			return true
		}
	}
	c.offer(&m, c.matching(q, &m, r, false))
	return true
}

// offer lends a ready message to the matching selector whose turn it is, or
// leaves it in the routes' to-do lists.
func (c *Core) offer(m *subject, matches []*route) {
	if expires := m.extra().expires; expires != 0 && expires <= c.now {
		c.raise(m, exception{reason: expired})
		return
	}
	for {
		var taker *selectorState
		for _, r := range matches {
			// A route with older messages to look at must not get this one first.
			if !r.ready.empty() && !r.todo.hasBefore(m.pos) && (taker == nil || r.ready.first.owner.turn < taker.turn) {
				taker = r.ready.first.owner
			}
		}
		if taker == nil {
			c.enlist(m.pos, matches)
			return
		}
		if c.lend(taker, m) {
			return
		}
		if taker.byAddress { // a stall has it now
			matches = without(slices.Clone(matches), taker.route)
		}
	}
}

// lend reports whether the message has left, or else has the selector wait for room.
func (c *Core) lend(s *selectorState, m *subject) bool {
	if s.consumer != nil {
		if !s.Edge.Hold && c.exhausted(m) {
			c.raise(m, exception{reason: maxAttempts})
		} else {
			c.deliver(s, m)
		}
		return true
	}
	if !s.handsOver && s.target.hasRoom(m.size) {
		c.loan(s, m)
		return true
	}
	pl := c.lift(m)
	aimed := c.extend(pl, c.through(s, pl.rec, nil))
	if s.byAddress && c.stallBehind(m.ref, aimed.queue) {
		return false
	}
	pl, full := c.findRoomInstead(m.ref, aimed)
	switch {
	case full == nil:
		c.passTurn(s)
		c.pay(m.ref, true)
		c.place(&pl, confirmed, nil, 0)
		return true
	case s.byAddress:
		c.stall(m.ref, full)
	default:
		s.waitsFor = full
		c.waitForRoom(s, full)
		c.noteHoldUp(s, m.ref, full)
		c.refresh(s)
	}
	return false
}

// passTurn sends the selector that is first in its rota to the back.
func (c *Core) passTurn(s *selectorState) {
	if !s.open() {
		s.route.ready.remove(&s.seat)
		return
	}
	c.turn++
	s.turn = c.turn
	s.route.ready.rotate()
}

func (c *Core) markLent(r ref, s *selectorState, onward uint64) {
	r.to, r.onward = s, onward
	r.lends++
	c.setState(r, lent)
	s.account.Lend()
	c.touchSelector(s)
	c.passTurn(s)
}

// loan lends a message to the target of s, which has room.
func (c *Core) loan(s *selectorState, m *subject) {
	next := subject{content: m.content, candidate: m.candidate}
	flags := borrowed | m.flags&(travelling|grouped)
	if s.bounces || s.target == c.deadLetter {
		flags |= bounced
		next = subject{}
	}
	next.ref = c.insert(s.target, m.pos.lane(), slot{state: ready, via: s, from: m.pos, size: m.size, attempts: m.attempts, flags: flags})
	c.markLent(m.ref, s, uint64(next.pos))
	c.admit(&next, 0, m.extra().expires)
	c.arrive(&next, confirmed)
}

func (s *selectorState) roomAppeared(c *Core) {
	c.stopWaiting(s, s.waitsFor)
	s.waitsFor = nil
	c.refresh(s)
}
