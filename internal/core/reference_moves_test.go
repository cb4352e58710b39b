package core_test

import (
	"slices"

	"github.com/queuegraph/qengine/deadletter"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

// A move is something that the rules make happen by itself. It is applied to a
// clone of the world in which it was found. The world rests once there is none.
type move struct {
	apply func(w *world, m *refMessage)
	// message is the index of the message that it moves, or nobody.
	message int
	// consumer is set for a delivery, whose tag the caller fills in.
	consumer *int
}

func (w *world) moves() (moves []move) {
	add := func(m *refMessage, apply func(*world, *refMessage)) {
		moves = append(moves, move{apply: apply, message: slices.Index(w.messages, m)})
	}
	for i := range w.copies {
		add(nil, func(w *world, _ *refMessage) { w.landCopy(i) })
	}
	for _, id := range w.selectorsWhere(func(s *refSelector) bool { return s.to == nobody }) {
		if until := w.selectors[id].absentUntil; until != 0 && until <= w.now {
			add(nil, func(w *world, _ *refMessage) { w.closeConsumer(id) })
		}
		if slices.ContainsFunc(w.loans(id), w.overdue) {
			add(nil, func(w *world, _ *refMessage) { w.expireLeases(id) })
		}
	}
	for id, q := range w.queues {
		for _, m := range w.waitingIn(id) {
			if apply := w.moveOfWaiting(m); apply != nil {
				add(m, apply)
			}
		}
		if len(q.line) > 0 {
			if _, ok := w.findRoom(tripOf(q.line[0]).to(id, false)); ok {
				add(nil, func(w *world, _ *refMessage) {
					w.queues[id].line = w.queues[id].line[1:]
					_ = w.publish(q.name, q.line[0], false) // a refusal shows in what the queue holds
				})
			}
		}
	}
	for _, id := range w.selectorsWhere((*refSelector).takes) {
		for _, m := range w.nextFor(id) {
			switch {
			case w.selectors[id].to != nobody:
				if apply := w.hop(id, m); apply != nil {
					add(m, apply)
				}
			case w.exhausted(m.last()):
				add(m, func(_ *world, m *refMessage) { m.park(deadletter.MaxAttempts) })
			default:
				add(m, func(w *world, m *refMessage) { w.deliver(id, m) })
				moves[len(moves)-1].consumer = &id
			}
		}
	}
	return moves
}

func (w *world) expired(m *refMessage) bool {
	return m.last().expires != 0 && m.last().expires <= w.now
}
func (w *world) overdue(m *refMessage) bool { return m.deadline <= w.now }

// nextFor returns the messages that a selector may take now: the first for each of its targets.
func (w *world) nextFor(id int) (next []*refMessage) {
	s, served := &w.selectors[id], map[int]bool{}
	for _, m := range w.waitingIn(s.from) {
		to := w.target(s, m.last().envelope)
		if !served[to] && m.state == queue.Ready && w.matches(s, m.last()) && !w.blocked(m) && !w.expired(m) && w.mayLend(id) {
			next, served[to] = append(next, m), true
		}
	}
	return next
}

func (w *world) deliver(id int, m *refMessage) {
	w.selectors[id].lent++
	m.state, m.hand.consumer, m.last().lapsed = queue.Lent, id, receipt{}
	m.deadline, m.accompanied = w.now+w.queues[m.last().queue].AckWait, false
}

func (w *world) hop(id int, m *refMessage) func(*world, *refMessage) {
	s := w.selectors[id]
	t := w.via(tripOf(m.lifted()), id)
	if !s.PaysOnArrival() && w.hasRoom(s.to) {
		return func(w *world, m *refMessage) {
			w.selectors[id].lent++
			m.last().lapsed = receipt{}
			w.enter(m, t.at, id)
			w.arrive(m, true)
		}
	}
	t, ok := w.findRoom(t)
	return handOver(t, ok, true)
}

// handOver returns the move that pays for a message and makes it another queue's own, if ok.
func handOver(t trip, ok, well bool) func(*world, *refMessage) {
	if !ok {
		return nil
	}
	return func(w *world, m *refMessage) {
		w.pay(m, well)
		w.land(t, true)
	}
}

func (w *world) landCopy(i int) {
	c := w.copies[i]
	w.copies = slices.Delete(w.copies, i, i+1)
	if t, ok := w.findRoomOrDivert(tripOf(c.refMessage).to(c.to, false)); ok {
		w.land(t, false)
	} else {
		w.discarded++
	}
}

func (w *world) expireLeases(id int) {
	s, hand := &w.selectors[id], w.loans(id)
	q := &w.queues[s.from]
	overdue := slices.DeleteFunc(slices.Clone(hand), func(m *refMessage) bool { return !w.overdue(m) })
	seemsDead := len(overdue) > 1 || len(hand) > 1 && w.now-s.lastSeen >= q.AckWait/2
	for _, m := range hand {
		if m.accompanied = m.accompanied || seemsDead; w.overdue(m) {
			w.fail(m, m.accompanied, q.Backoff)
		}
	}
}

func (w *world) moveOfWaiting(m *refMessage) func(*world, *refMessage) {
	switch {
	case w.queues[m.last().queue].deleted:
		return w.dispose(m)
	case m.state == queue.Parked:
		return w.unpark(m)
	case w.expired(m):
		return func(_ *world, m *refMessage) { m.park(deadletter.Expired) }
	case m.state == queue.Delayed && m.due <= w.now:
		return func(w *world, m *refMessage) { w.arrive(m, true) }
	case m.state == queue.Retrying && m.due <= w.now:
		return func(_ *world, m *refMessage) { m.state = queue.Ready }
	}
	return nil
}

func (w *world) unpark(m *refMessage) func(*world, *refMessage) {
	t, when := tripOf(m.lifted()), selector.DeadLetter
	isCopy := m.isCopy && len(m.stops) == 1
	if m.raised == deadletter.Unroutable {
		switch v := w.judge(m.last(), m.confirmed && !isCopy); v {
		case goesToDefault:
			when = selector.Default
		case stays, isProcessed, isDiscarded:
			return func(w *world, m *refMessage) { w.carryOut(v, m) }
		case isUnroutable:
		}
	}
	var ok bool
	switch {
	case w.exceptionSelector(&t.at, when) != nobody:
		t, ok = w.raiseThrough(t, when, m.raised)
	case m.raised == deadletter.Expired, m.raised == deadletter.Unroutable && isCopy:
		return (*world).discard
	default:
		t, ok = w.findRoom(t.raise(m.raised, w.queues[t.at.queue].name).to(deadLetterID, true))
	}
	return handOver(t, ok, false)
}

// dispose sends on a message of a deleted queue.
func (w *world) dispose(m *refMessage) func(*world, *refMessage) {
	q, t := &w.queues[m.last().queue], tripOf(m.lifted())
	heir := w.queueNamed(q.heir)
	if q.heir == selector.ByAddress {
		heir = w.queueNamed(t.to(nobody, q.bounces).at.address)
	}
	switch {
	case len(m.stops) > 1:
		return func(w *world, m *refMessage) { w.goHome(m) }
	case q.discards || q.destroyed && m.isCopy:
		return (*world).discard
	case heir == nobody:
		t = t.raise(deadletter.QueueDeleted, q.name).to(deadLetterID, true)
	case q.destroyed:
		t = t.raise(deadletter.QueueDeleted, q.name).to(heir, q.bounces)
	default:
		t = t.to(heir, false)
	}
	t, ok := w.findRoom(t)
	return handOver(t, ok, false)
}
