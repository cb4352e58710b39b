package core

import (
	"cmp"
	"slices"

	"github.com/queuegraph/qengine/edge"
)

// recovery is the state of opening a store.
type recovery struct {
	// recovering is set while slots are dropped whose records were in memory.
	recovering bool
	groupNames map[*queueState]map[position]string
}

// recover deals with what a restart has cut: memory queues are empty, and no
// consumer is attached.
func (c *Core) recover() {
	queues := inOrder(c.queuesByID)
	durable := slices.DeleteFunc(slices.Clone(queues), func(q *queueState) bool { return q.config.Memory })

	c.recovering = true
	for _, q := range durable {
		c.eachLoanSlot(q, func(r ref) {
			if r.has(borrowed) && r.via.source.config.Memory {
				c.dropOrphan(r)
			}
		})
	}
	c.recovery = recovery{}
	for _, q := range queues {
		if q.config.Memory {
			c.emptyMemoryQueue(q)
		}
	}
	for _, q := range durable {
		c.eachLoanSlot(q, c.recoverLoan)
	}
	for _, s := range inOrder(c.lenders) {
		c.recoverSelector(s)
	}
	for _, q := range queues {
		c.resumeQueue(q)
	}
}

// dropOrphan removes a slot whose home was in memory, and those below it.
func (c *Core) dropOrphan(r ref) {
	if r.lentToQueue() && !r.to.target.config.Memory {
		c.dropOrphan(c.downstream(r))
	}
	if r.state == lent {
		c.takeBack(r)
	}
	c.remove(r)
}

// lostGroup finds the group that r is the last of, without its record.
func (c *Core) lostGroup(r ref) string {
	q := r.queue()
	c.groups.flush()
	if name, ok := c.groupNames[q][r.pos]; ok {
		return name
	}
	names, prefix := map[position]string{}, groupKey(q, "")
	q.space.scan(prefix, makeKey(keyGroupTail, q.id+1), func(key, value []byte) bool {
		names[position((*fields)(&value).uint())] = string(key[len(prefix):])
		return true
	})
	c.groupNames = map[*queueState]map[position]string{q: names}
	return names[r.pos]
}

func (c *Core) emptyMemoryQueue(q *queueState) {
	if lost := q.own(); lost > 0 {
		c.countDiscard(q, restart, lost)
	}
	q.count, q.bytes, q.borrowed, q.states, q.ids = 0, 0, 0, [stateCount]int64{}, seenIDs{}
	for i := range q.lanes {
		tail := q.lanes[i].tail + restartGap
		q.lanes[i] = lane{head: tail, tail: tail, flushed: tail}
	}
	c.touchQueue(q)
	c.dirty.mustBook = true
}

func (c *Core) recoverLoan(r ref) {
	switch {
	case r.state != lent:
	case r.to.consumer != nil:
		r.to.consumer.hand.add(loan{tag: r.onward, pos: r.pos, lentAt: c.now, size: r.size})
	case r.to.target.config.Memory:
		c.takeBack(r)
		c.makeReady(c.goHome(r))
	}
}

func (c *Core) recoverSelector(s *selectorState) {
	if home := cmp.Or(s.source, s.target); home.config.Memory {
		if s.producer != nil {
			s.account.Paid += s.account.Outstanding
		} else {
			s.account.Returned += s.account.Outstanding
		}
		s.account.Outstanding, s.stateKeys, s.stateBytes = 0, 0, 0
		s.lastTag += restartGap
		c.touchSelector(s)
	}
	c.refresh(s) // it was seated before its books were read
	cs := s.consumer
	if cs == nil {
		return
	}
	slices.SortFunc(cs.hand.loans, func(a, b loan) int { return cmp.Compare(a.tag, b.tag) })
	cs.lapses.forgottenBelow = uint64(s.lastTag) + 1
	// A consumer in this process died with it, perhaps of one of its messages. A remote one is not to blame.
	c.vacate(s, s.Edge.Lease == 0)
	if s.Edge.ID != "" {
		c.consumers[s.Edge.ID] = s
		cs.absentUntil = c.now + int64(cmp.Or(s.Edge.Lease, edge.DefaultLease))
		c.setAlarm(&cs.alarm, cs.absentUntil)
	}
}

// resumeQueue starts again the work that a queue had in hand.
func (c *Core) resumeQueue(q *queueState) {
	if q.states[parked] > 0 || q.Offering || q.Closing != nil {
		c.sweepAll(q)
	}
	if q.Closing != nil {
		c.touchQueue(q)
		c.watchNames(q)
	}
	if q.states[processed] > q.config.History {
		c.schedule(&q.trimmer)
	}
	if q.ids.olderUntil != 0 {
		c.setAlarm(&q.idAlarm, q.ids.olderUntil)
	}
	for _, r := range q.routes {
		r.unseen = nil // its filter's failures were counted before
	}
}
