package core

import (
	"slices"

	"github.com/queuegraph/qengine/selector"
)

// A roomWaiter is held up by full queues.
type roomWaiter interface {
	// roomAppeared is called when one of them may have room, or has changed.
	roomAppeared(c *Core)
}

func (c *Core) waitForRoom(w roomWaiter, full []*queueState) {
	for _, q := range full {
		q.waiters = append(q.waiters, w)
	}
}

func (c *Core) stopWaiting(w roomWaiter, full []*queueState) {
	for _, q := range full {
		q.waiters = without(q.waiters, w)
	}
}

// A holdUp is a wait for room that another message might not have: the target
// lacks only bytes, or its overflow goes by address. So the wait also ends when
// the message moves on in another way, or an earlier one turns up.
type holdUp struct {
	waiter roomWaiter
	pos    position
}

func (c *Core) noteHoldUp(w roomWaiter, r ref, full []*queueState) {
	if slices.ContainsFunc(full, (*queueState).roomDependsOnMessage) {
		q := r.queue()
		q.holdUps = append(slices.DeleteFunc(q.holdUps, func(h holdUp) bool { return h.waiter == w }), holdUp{w, r.pos})
	}
}

func (q *queueState) roomDependsOnMessage() bool {
	s := q.exceptionSelectors[selector.Overflow]
	return q.hasRoom(0) || s != nil && s.byAddress
}

// endHoldUps wakes those that are held up by a message of q in the given span.
func (c *Core) endHoldUps(q *queueState, by span) {
	q.holdUps = slices.DeleteFunc(q.holdUps, func(h holdUp) bool {
		ends := h.pos >= by.from && h.pos < by.to
		if ends {
			h.waiter.roomAppeared(c)
		}
		return ends
	})
}

// wakeWaiters wakes the longest waiting one last, as it was first the time
// before. They wait again in the order they run, so each gets its turn at the room.
func (c *Core) wakeWaiters(q *queueState) {
	waiters := q.waiters
	q.waiters = nil
	for i := range waiters {
		waiters[(i+1)%len(waiters)].roomAppeared(c)
	}
}

// A stall is the messages of one queue that wait, in order, for room in one
// other: parked exceptions, and messages for "@address". Keeping them apart by
// target means that a full target holds up nothing but its own.
type stall struct {
	scheduling
	queue    *queueState
	target   *queueState // nil: they wait for a change to the graph
	todo     spans
	waitsFor []*queueState
}

// stall has r wait for room in the first of the full queues, or in its overflow.
func (c *Core) stall(r ref, full []*queueState) {
	q := r.queue()
	var target *queueState
	if len(full) > 0 {
		target = full[0]
	}
	st := q.stalls[target]
	if st == nil {
		st = &stall{queue: q, target: target}
		if q.stalls == nil {
			q.stalls = map[*queueState]*stall{}
		}
		q.stalls[target] = st
	}
	st.todo.add(r.pos)
	if st.waitsFor == nil {
		st.waitsFor = full
		c.waitForRoom(st, full)
		c.noteHoldUp(st, r, full)
	}
}

// stallBehind adds r to the messages that already wait for target, if there are any.
func (c *Core) stallBehind(r ref, target *queueState) bool {
	st := r.queue().stalls[target]
	if st == nil || st == c.retrying {
		return false
	}
	for up := r; up.has(borrowed); {
		if up = c.upstream(up); up.queue() == target {
			return false // it brings its own room
		}
	}
	st.todo.add(r.pos)
	return true
}

func (st *stall) roomAppeared(c *Core) {
	c.stopWaiting(st, st.waitsFor)
	st.waitsFor = nil
	c.schedule(st)
}

func (st *stall) step(c *Core) (more bool) {
	if st.waitsFor != nil {
		return false
	}
	if len(st.todo) == 0 {
		if st.queue.stalls[st.target] == st {
			delete(st.queue.stalls, st.target)
		}
		return false
	}
	if at, found := c.seek(st.queue, &st.todo, isWaiting); found {
		st.todo.dropBefore(at.pos + 1)
		c.retrying = st
		c.tryAgain(&subject{ref: at})
		c.retrying = nil
	}
	return true
}

func (c *Core) tryAgain(m *subject) {
	switch m.state {
	case parked:
		c.unpark(m)
	case ready:
		c.offer(m, c.matching(m.queue(), m, nil, false))
	}
}

// reconsiderStalls looks again at every stalled message of q, whose way may have changed.
func (c *Core) reconsiderStalls(q *queueState) {
	for _, st := range q.stalls { // in any order: the result is a set
		c.sweepOf(q).todo.addAll(st.todo)
		c.stopWaiting(st, st.waitsFor)
		st.todo, st.waitsFor = nil, nil
	}
	q.stalls = nil
}

// waitedFor returns the names of the full queues that q's stalls wait for.
func (q *queueState) waitedFor() (names []string) {
	for target, st := range q.stalls {
		if st.waitsFor != nil {
			names = append(names, target.Name)
		}
	}
	slices.Sort(names)
	return names
}
