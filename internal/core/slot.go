package core

import (
	"github.com/queuegraph/qengine/deadletter"
	"github.com/queuegraph/qengine/queue"
)

// A state says what a slot waits for. The values are stored.
type state uint8

const (
	gone state = iota
	ready
	delayed
	retrying
	blocked
	parked
	lent
	processed
	stateCount
)

var publicStates = [stateCount]queue.State{
	ready: queue.Ready, delayed: queue.Delayed, retrying: queue.Retrying, blocked: queue.Blocked,
	parked: queue.Parked, lent: queue.Lent, processed: queue.Processed,
}

// canExpire reports whether a time to live fires in this state.
func (s state) canExpire() bool { return s >= ready && s <= blocked }

// A reason is the stored form of a deadletter.Reason.
type reason uint8

const (
	overflow reason = iota
	unroutable
	noQueue
	rejected
	maxAttempts
	expired
	queueDeleted
	hopLimit
	abandoned
	restart
	diskFull
	invalid
	reasonCount
)

var publicReasons = [reasonCount]deadletter.Reason{
	deadletter.Overflow, deadletter.Unroutable, deadletter.NoQueue, deadletter.Rejected, deadletter.MaxAttempts, deadletter.Expired,
	deadletter.QueueDeleted, deadletter.HopLimit, deadletter.Abandoned, deadletter.Restart, deadletter.DiskFull, deadletter.Invalid,
}

// slotFlags' values are stored.
type slotFlags uint16

const (
	borrowed  slotFlags = 1 << iota // its record is upstream
	bounced                         // and is bounced on its way here
	inBlob                          // its own record shares a blob
	grouped                         // it is linked into its group
	isCopy                          // a COPY made it
	unjudged                        // it was delayed before its arrival took effect
	delivered                       // a consumer has had it, which resets its hops
	suspect                         // a consumer died with it and others in hand
	spared                          // that death is not yet held against it
	hasDetail                       // it is parked with a keyParkedDetail

	// travelling are the flags that go down with a loan and come back with it.
	travelling = delivered | suspect | spared
)

// A slot is one message's place in one queue.
type slot struct {
	via    *selectorState // who is owed for it: a selector, a producer or nobody
	to     *selectorState // who has it, while it is lent
	from   position       // its slot in via's source; in history, where it was
	onward uint64         // its position in to's target, or its tag
	size   uint32
	// attempts counts the failed ones, and lends tells one loan from the next.
	attempts, lends uint16
	flags           slotFlags
	state           state
	reason          reason // why it is parked
}

func (s *slot) has(flag slotFlags) bool { return s.flags&flag != 0 }

// An extra is the part of a slot that most messages never need.
type extra struct {
	due        int64 // when it becomes ready; in history, when it was processed
	expires    int64
	prev, next position // its neighbours in its group
}

// A ref is a slot together with where it is.
type ref struct {
	*slot
	page *page
	pos  position
}

func (r ref) queue() *queueState { return r.page.queue }

func (r ref) segment() *segment { return r.page.segments[r.pos.index()/segmentSlots] }

func (r ref) extra() extra {
	if extras := r.segment().extras; extras != nil {
		return extras[r.pos.index()%segmentSlots]
	}
	return extra{}
}

// editExtra returns the slot's extra for writing.
func (c *Core) editExtra(r ref) *extra {
	c.touchPage(r.page)
	return r.segment().extraAt(r.pos.index())
}

// find returns the slot at pos, if it is in use.
func (c *Core) find(q *queueState, pos position) (ref, bool) {
	if p := c.page(q, pos.page()); p != nil {
		if seg := p.segments[pos.index()/segmentSlots]; seg != nil {
			if s := &seg.slots[pos.index()%segmentSlots]; s.state != gone {
				return ref{s, p, pos}, true
			}
		}
	}
	return ref{}, false
}

// at returns a slot that something points at.
func (c *Core) at(q *queueState, pos position) ref {
	r, ok := c.find(q, pos)
	if !ok {
		damaged("queue %s has lost the message at position %d", q.Name, pos.public())
	}
	return r
}

func (c *Core) upstream(r ref) ref   { return c.at(r.via.source, r.from) }
func (c *Core) downstream(r ref) ref { return c.at(r.to.target, position(r.onward)) }

// lentToQueue reports whether the slot has one downstream.
func (s *slot) lentToQueue() bool { return s.state == lent && s.to.consumer == nil }

// insert gives a message the next position of a lane.
func (c *Core) insert(q *queueState, laneIndex int, s slot) ref {
	l := &q.lanes[laneIndex]
	pos := l.tail
	p := c.tailPage(q, pos)
	r := ref{&c.segmentFor(p, pos.index()).slots[pos.index()%segmentSlots], p, pos}
	*r.slot = s
	l.tail++
	l.count++
	q.tally(r.slot, 1)
	c.touchPage(p)
	return r
}

// remove frees a slot. It settles no debt.
func (c *Core) remove(r ref) {
	q := r.queue()
	if r.has(grouped | inBlob | hasDetail) {
		if r.has(grouped) {
			c.leaveGroup(r)
		}
		if r.has(inBlob) {
			q.space.shareBlob(c.ownRecord(r).Blob(), -1)
		}
		c.takeDetail(r)
	}
	l := &q.lanes[r.pos.lane()]
	if l.count--; l.count == 0 {
		l.head = l.tail
	}
	if l.oldest == r.pos {
		l.oldest = 0
	}
	q.tally(r.slot, -1)
	*r.slot = slot{}
	if extras := r.segment().extras; extras != nil {
		extras[r.pos.index()%segmentSlots] = extra{}
	}
	c.touchPage(r.page)
	if len(q.waiters) > 0 {
		c.wakeWaiters(q)
	}
	if len(q.holdUps) > 0 {
		c.endHoldUps(q, span{r.pos, r.pos + 1})
	}
}

func (c *Core) setState(r ref, s state) {
	q := r.queue()
	if len(q.holdUps) > 0 && r.state != s {
		c.endHoldUps(q, span{r.pos, r.pos + 1})
	}
	states := &q.states
	states[r.state]--
	states[s]++
	r.state = s
	c.touchPage(r.page)
}
