package core

import "github.com/queuegraph/qengine/queue"

// A hand with more than manyLoans is checked at most checksPerLease times a
// lease, since each check reads all of it.
const (
	manyLoans      = 256
	checksPerLease = 64
)

// checkLeases ends a consumer that has been silent for too long, and the deliveries whose time is up.
func (c *Core) checkLeases(s *selectorState) {
	cs := s.consumer
	end := cs.absentUntil
	if s.edge.session != nil && s.Edge.Lease > 0 {
		end = cs.lastSeen + int64(s.Edge.Lease)
	}
	if end != 0 && end <= c.now {
		c.dismiss(s, queue.ErrConsumerClosed.Withf("the consumer was silent for its lease of %s, so its deliveries went back: create a new one", s.Edge.Lease), true, false)
		return
	}
	if end != 0 {
		c.setAlarm(&cs.alarm, end)
	}
	if ackWait := int64(s.ackWait()); ackWait > 0 {
		c.expireLoans(s, ackWait)
	}
}

func (c *Core) expireLoans(s *selectorState, ackWait int64) {
	cs := s.consumer
	overdue, next := 0, int64(never)
	cs.hand.each(func(l *loan) {
		if l.deadline <= c.now {
			overdue++
		} else {
			next = min(next, l.deadline)
		}
	})
	if overdue > 0 {
		seemsDead := overdue > 1 || cs.hand.count > 1 && c.now-cs.lastSeen >= ackWait/2
		cs.hand.each(func(l *loan) {
			if l.accompanied = l.accompanied || seemsDead; l.deadline <= c.now {
				c.exceptionHops = 0
				c.fail(s, l, setback{accompanied: l.accompanied})
			}
		})
	}
	if next != never {
		if cs.hand.count > manyLoans {
			next = max(next, c.now+ackWait/checksPerLease)
		}
		c.setAlarm(&cs.alarm, next)
	}
}
