package core

import (
	"slices"
	"time"

	"github.com/queuegraph/qengine/deadletter"
	"github.com/queuegraph/qengine/internal/record"
	"github.com/queuegraph/qengine/selector"
)

// maxExceptionHops bounds the hops that one arrival may cause, its copies' included.
const maxExceptionHops = 1 << 16

// A placement is a plan to make a message some queue's own. Making the plan
// changes nothing, so it can be dropped for lack of room.
type placement struct {
	queue *queueState
	content
	due, expires int64
	attempts     uint16
	flags        slotFlags
	// crossings are the selectors and exceptions on its way.
	crossings []crossing
	// matches are the queue's routes for it, if matched is set.
	matches []*route
	matched bool
}

type crossing struct {
	selector  *selectorState // nil on the way to dead-letter
	from      *queueState
	exception bool
	reason    reason
}

// An exception is why a message leaves its ordinary way.
type exception struct {
	reason reason
	detail string
	queue  string // where, if not in the placement's queue
}

// lift starts a plan for a message that is in a slot.
func (c *Core) lift(m *subject) placement {
	e := m.extra()
	pl := placement{queue: m.queue(), content: c.contentOf(m), expires: e.expires, attempts: m.attempts, flags: m.flags & travelling}
	if m.has(unjudged) {
		pl.due = e.due
	}
	if m.has(delivered) && pl.rec.Hops() > 0 {
		pl.rec = slices.Clone(pl.rec)
		pl.rec.SetHops(0)
	}
	pl.flags &^= delivered
	return pl
}

// A hop is one step of a plan.
type hop struct {
	selector  *selectorState
	target    *queueState
	bounces   bool
	counts    bool // towards the hop limit
	exception *exception
}

// through returns the hop that s makes with rec. Its target is nil if s does not lead anywhere now.
func (c *Core) through(s *selectorState, rec record.Record, x *exception) hop {
	target, _ := c.resolve(s, rec)
	return hop{selector: s, target: target, bounces: s.bounces, counts: s.Config.CanLoop(), exception: x}
}

func (c *Core) toDeadLetter(x *exception) hop {
	return hop{target: c.deadLetter, counts: true, exception: x}
}

// extend adds a hop to a plan.
func (c *Core) extend(pl placement, h hop) placement {
	looping := h.counts && (pl.rec.Hops() >= deadletter.MaxHops || c.exceptionHops >= maxExceptionHops)
	if looping {
		h = c.toDeadLetter(&exception{reason: hopLimit})
	}
	step := crossing{selector: h.selector, from: pl.queue}
	shared := true // pl.rec may be stored, and must not be changed
	if x := h.exception; x != nil {
		step.exception, step.reason = true, x.reason
		pl, shared = c.mark(pl, x), false
		pl.rec.SetFlag(record.Looping, looping)
	}
	if h.bounces || h.target == c.deadLetter {
		pl.rec, shared = bounce(pl.rec), false
	}
	if h.counts {
		if shared {
			pl.rec = slices.Clone(pl.rec)
		}
		pl.rec.SetHops(min(pl.rec.Hops()+1, deadletter.MaxHops))
		c.exceptionHops++
	}
	pl.queue, pl.matched = h.target, false
	pl.crossings = append(slices.Clip(pl.crossings), step)
	return pl
}

func (c *Core) mark(pl placement, x *exception) placement {
	where := x.queue
	if where == "" {
		where = pl.queue.Name
	}
	pl.rec = pl.rec.WithEnvelope(deadletter.Exception{
		Reason: publicReasons[x.reason], Detail: x.detail, Queue: where, Time: time.Unix(0, c.now), Attempts: int(pl.attempts),
	}.Mark(pl.rec.Envelope()))
	pl.rec.SetFlag(record.Exception, true)
	pl.expires, pl.attempts, pl.flags = 0, 0, 0
	if x.reason != overflow {
		pl.due = 0
	}
	return pl
}

// findRoom follows overflow selectors from the plan's queue to one with room.
// If there is none it returns the full queues on the way.
func (c *Core) findRoom(pl placement) (_ placement, full []*queueState) {
	for !pl.queue.hasRoom(pl.rec.Size()) {
		if slices.Contains(full, pl.queue) {
			return pl, full
		}
		full = append(full, pl.queue)
		s := pl.queue.exceptionSelectors[selector.Overflow]
		if s == nil || !s.open() {
			return pl, full
		}
		h := c.through(s, pl.rec, &exception{reason: overflow})
		if h.target == nil {
			return pl, full
		}
		pl = c.extend(pl, h)
	}
	return pl, nil
}

// findRoomInstead is findRoom for a message that is paid for as it leaves r. It
// counts the room which that frees upstream: a full queue that waits for its own
// loans to be paid would otherwise never take one of them back.
func (c *Core) findRoomInstead(r ref, pl placement) (_ placement, full []*queueState) {
	c.reserveUpstream(r, -1)
	defer c.reserveUpstream(r, 1)
	return c.findRoom(pl)
}

func (c *Core) reserveUpstream(r ref, sign int64) {
	for r.has(borrowed) {
		r = c.upstream(r)
		r.queue().reserve(r.size, sign)
	}
}

// exceptionSelector returns q's selector for when, unless that is an "@address" that does not match rec.
func (c *Core) exceptionSelector(q *queueState, when selector.When, rec record.Record) *selectorState {
	s := q.exceptionSelectors[when]
	if s != nil && s.byAddress {
		if target, _ := c.resolve(s, rec); target == nil {
			return nil
		}
	}
	return s
}

func (c *Core) deadLetterSelector(q *queueState, rec record.Record) *selectorState {
	return c.exceptionSelector(q, selector.DeadLetter, rec)
}

// divert plans the way of a message that is not yet accepted through its
// queue's dead-letter selector, if that can take it now.
func (c *Core) divert(pl placement, why reason) (placement, bool) {
	s := c.deadLetterSelector(pl.queue, pl.rec)
	if s == nil || !s.open() {
		return pl, false
	}
	pl, full := c.findRoom(c.extend(pl, c.through(s, pl.rec, &exception{reason: why})))
	return pl, full == nil
}

// place carries out a plan for which there is room. owed, if not nil, is paid for the message.
func (c *Core) place(pl *placement, from origin, owed *selectorState, mark position) Outcome {
	for _, step := range pl.crossings {
		if s := step.selector; s != nil && !s.copies() {
			s.account.Lend()
			s.account.Pay()
			c.touchSelector(s)
		}
		if step.exception {
			step.from.exceptions[step.reason]++
			c.touchQueue(step.from)
			from = confirmed
		}
	}
	if from == copied {
		pl.flags |= isCopy
	}
	m := subject{ref: c.insert(pl.queue, laneOf(pl.rec.Priority()), slot{
		state: ready, size: pl.rec.Size(), attempts: pl.attempts, flags: pl.flags, via: owed, from: mark,
	})}
	m.content = c.store(m.ref, pl.content)
	if pl.rec.Group() != "" {
		m.flags |= grouped
	}
	c.admit(&m, pl.due, pl.expires)
	switch {
	case m.state == delayed:
		return Stored
	case pl.matched:
		return c.arriveMatched(&m, from, pl.matches)
	}
	return c.arrive(&m, from)
}
