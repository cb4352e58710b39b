package core

import (
	"cmp"
	"math"
	"time"

	"github.com/queuegraph/qengine/internal/link"
	"github.com/queuegraph/qengine/queue"
)

// A Settlement is one commit of a consumer.
type Settlement struct {
	Verdicts []link.Verdict
	Credit   int
	// Publish holds a message for each name in Queues.
	Publish []Entry
	Queues  []string
	State   map[string][]byte
}

// Settle applies a settlement. With messages or state it is all or nothing.
func (c *Core) Settle(session *Session, st Settlement) error {
	if session.err != nil {
		return session.err
	}
	s := session.selector
	s.consumer.lastSeen = c.now
	if len(st.Publish)+len(st.State) == 0 {
		c.setCredit(s, st.Credit)
		return c.Post(session, st.Verdicts)
	}
	applyState, err := c.planState(s, st.State)
	if err != nil {
		return err
	}
	plan := commitPlan{c: c}
	defer plan.drop()
	if err := c.planForward(&plan, s, st); err != nil {
		return err
	}
	c.setCredit(s, st.Credit)
	// Acks go first, and the results take the room they free before anything else can.
	for _, v := range st.Verdicts {
		if v.Op == link.Ack {
			c.apply(s, v)
		}
	}
	plan.carryOut(published, nil)
	for _, v := range st.Verdicts {
		if v.Op != link.Ack {
			c.apply(s, v)
		}
	}
	applyState()
	return nil
}

// planForward plans a settlement's messages, with the room that its acks will free.
func (c *Core) planForward(plan *commitPlan, s *selectorState, st Settlement) error {
	var freed []ref
	defer func() {
		for _, r := range freed {
			r.queue().reserve(r.size, 1)
		}
	}()
	acked := map[uint64]bool{}
	for _, v := range st.Verdicts {
		if v.Op != link.Ack && s.consumer.hand.find(v.Tag) == nil {
			return errStale(v.Tag)
		}
		if v.Op != link.Ack || acked[v.Tag] {
			continue
		}
		acked[v.Tag] = true
		r, found := c.ackable(s, v.Tag)
		if !found && (len(st.Publish) > 0 || !s.wasAcked(v.Tag)) {
			return errStale(v.Tag)
		}
		for found {
			r.queue().reserve(r.size, -1)
			freed = append(freed, r)
			if found = r.has(borrowed); found {
				r = c.upstream(r)
			}
		}
	}
	for i, name := range st.Queues {
		q := c.addressee(name)
		if q == nil {
			c.countRefusal(nil, noQueue)
			return c.noSuchQueue(name)
		}
		addressThrough(q, name, &st.Publish[i])
		if err := plan.add(q, &st.Publish[i], planning{drains: len(acked) > 0}); err != nil {
			return err
		}
	}
	return nil
}

// Post applies verdicts, each on its own, and reports the first that is stale.
func (c *Core) Post(session *Session, verdicts []link.Verdict) (err error) {
	if session.err != nil {
		return session.err
	}
	s := session.selector
	for _, v := range verdicts {
		// Whoever keeps prefetched messages for a remote consumer is no sign of its life.
		if v.Op != link.Keep || s.Edge.Lease == 0 {
			s.consumer.lastSeen = c.now
		}
		if !c.apply(s, v) && err == nil {
			err = errStale(v.Tag)
		}
	}
	return err
}

func errStale(tag uint64) error {
	return queue.ErrStaleDelivery.Withf("delivery %d is no longer in this consumer's hand: it was settled, or its lease ended and it may be with another. Extend the lease of long work", tag)
}

// apply reports false for a stale delivery.
func (c *Core) apply(s *selectorState, v link.Verdict) bool {
	if s.Edge.Copy {
		return true
	}
	c.exceptionHops = 0
	l := s.consumer.hand.find(v.Tag)
	if l == nil {
		return v.Op == link.Keep || v.Op == link.Ack && c.ackLate(s, v.Tag)
	}
	switch v.Op {
	case link.Ack:
		r := c.leaveHand(s, l)
		s.account.Pay()
		c.touchSelector(s)
		c.refresh(s)
		c.process(r)
	case link.Release:
		c.fail(s, l, setback{survived: true})
	case link.ReleaseAfter:
		c.fail(s, l, setback{survived: true, delay: &v.Delay})
	case link.Return:
		c.giveBack(s, l, v.Delay)
	case link.Reject:
		r := c.lapse(s, l, false)
		r.attempts = min(r.attempts, math.MaxUint16-1) + 1
		c.raise(&subject{ref: r}, exception{reason: rejected, detail: v.Detail})
	case link.Extend, link.Keep:
		if l.deadline != 0 {
			l.deadline, l.accompanied = c.now+int64(s.source.config.AckWait), l.accompanied && v.Op == link.Keep
			c.setAlarm(&s.consumer.alarm, l.deadline)
		}
	}
	return true
}

func (c *Core) leaveHand(s *selectorState, l *loan) ref {
	cs, r := s.consumer, c.at(s.source, l.pos)
	if cs.alone == l.tag {
		cs.alone = 0
	}
	cs.hand.remove(l)
	return r
}

// ackable returns the slot that an ack of tag would pay for.
func (c *Core) ackable(s *selectorState, tag uint64) (ref, bool) {
	if l := s.consumer.hand.find(tag); l != nil {
		return c.at(s.source, l.pos), true
	}
	if l := s.consumer.lapses.byTag[tag]; l.pos != 0 {
		r, found := c.find(s.source, l.pos)
		return r, found && r.state != lent && r.lends == l.lends
	}
	return ref{}, false
}

// wasAcked reports whether a tag that is not in hand is known to have been paid.
func (s *selectorState) wasAcked(tag uint64) bool {
	_, lapsed := s.consumer.lapses.byTag[tag]
	return !lapsed && tag >= max(1, s.consumer.lapses.forgottenBelow) && tag <= uint64(s.lastTag)
}

func (c *Core) ackLate(s *selectorState, tag uint64) bool {
	r, ok := c.ackable(s, tag)
	if !ok {
		return s.wasAcked(tag)
	}
	// The credit came back when the lease ended, so none is freed now.
	delete(s.consumer.lapses.byTag, tag)
	s.account.Returned--
	s.account.Paid++
	c.touchSelector(s)
	c.process(r)
	return true
}

// leastLapses is how many unpaid deliveries a consumer with little credit can still ack late.
const leastLapses = 1024

// lapse takes a delivery out of a hand unpaid. The caller must set the slot's state.
func (c *Core) lapse(s *selectorState, l *loan, ackable bool) ref {
	tag := l.tag
	r := c.leaveHand(s, l)
	note := lapse{lends: r.lends}
	if ackable {
		note.pos = r.pos
	}
	s.consumer.lapses.add(tag, note, max(leastLapses, 2*s.account.Window))
	c.takeBack(r)
	return r
}

// giveBack returns a delivery without counting an attempt.
func (c *Core) giveBack(s *selectorState, l *loan, delay time.Duration) {
	c.retryAfter(c.goHome(c.lapse(s, l, true)), delay)
}

// A setback describes a failed attempt.
type setback struct {
	delay *time.Duration // nil: the queue's backoff
	// survived is set when the consumer itself reports the failure.
	survived bool
	// accompanied is set when the consumer died with others in hand. Any of them
	// may have killed it, so this attempt is not a message's last, and its next is alone.
	accompanied bool
}

// mostSpared bounds the attempts that a suspect gets beyond max_attempts. It may
// land in a hand that already holds the poison, or be the poison of busy workers.
const mostSpared = 3

func (c *Core) fail(s *selectorState, l *loan, how setback) {
	r := c.lapse(s, l, true)
	q := r.queue()
	q.retries++
	r.attempts = min(r.attempts, math.MaxUint16-1) + 1
	r.flags &^= spared
	if how.survived {
		r.flags &^= suspect
	} else if how.accompanied && (!r.has(suspect) || int(r.attempts) < q.config.MaxAttempts+mostSpared) {
		r.flags |= suspect | spared
	}
	home := c.goHome(r)
	if m := (subject{ref: home}); home == r && c.exhausted(&m) {
		c.raise(&m, exception{reason: maxAttempts})
		return
	}
	c.retryAfter(home, *cmp.Or(how.delay, new(q.config.RetryDelay(int(home.attempts), c.jitter()))))
}

// jitter returns a number from 0 to 1 that depends only on the time, so that
// routing is repeatable and messages that fail together keep their order.
func (c *Core) jitter() float64 {
	x := uint64(c.now) * 0x9E3779B97F4A7C15
	x = (x ^ x>>32) * 0xD6E8FEB86659FD93
	return float64(x>>11) / (1 << 53)
}
