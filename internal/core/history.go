package core

import (
	"sort"
	"time"

	"github.com/queuegraph/qengine/edge"
)

// remember appends a processed message to its queue's history.
func (c *Core) remember(r ref) {
	q := r.queue()
	m := subject{ref: r}
	kept := c.insert(q, historyLane, slot{state: processed, size: r.size, attempts: r.attempts, from: r.pos})
	c.store(kept, c.contentOf(&m))
	c.editExtra(kept).due = c.now
	for _, s := range q.replayers {
		if !s.consumer.replay.live {
			c.resumeReplay(s)
		} else if !s.consumer.replay.wantsLive(r.pos) && c.triggers(s.trigger, &m) {
			c.copyToConsumer(s, &m)
		}
	}
	q.trimmer.step(c)
}

// A historyTrimmer drops the oldest history while there is too much.
type historyTrimmer struct {
	scheduling
	queue *queueState
}

func (t *historyTrimmer) step(c *Core) (more bool) {
	q := t.queue
	l := &q.lanes[historyLane]
	if l.count <= q.config.History {
		return false
	}
	oldest := l.tail - position(l.count)
	c.remove(c.at(q, oldest))
	l.head = oldest + 1
	return true
}

// historySpan returns the positions of q's history, which has no gaps.
func (q *queueState) historySpan() span {
	l := &q.lanes[historyLane]
	return span{l.tail - position(l.count), l.tail}
}

// historySince returns the position of the first message processed at t or later.
func (c *Core) historySince(q *queueState, t time.Time) position {
	all := q.historySpan()
	return all.from + position(sort.Search(int(all.to-all.from), func(i int) bool {
		return !time.Unix(0, c.at(q, all.from+position(i)).extra().due).Before(t)
	}))
}

// A replay feeds history to a COPY consumer, as fast as it takes it. On reaching
// the end it goes live: later arrivals are copied as they arrive, and what was
// unprocessed at that moment as it is processed. So nothing is seen twice or skipped.
type replay struct {
	scheduling
	selector *selectorState
	next     position
	live     bool
	liveFrom [historyLane]position
}

// wantsLive reports whether the message at pos is to be copied on arrival.
func (p *replay) wantsLive(pos position) bool {
	return p == nil || p.live && pos >= p.liveFrom[pos.lane()]
}

func (c *Core) startReplay(s *selectorState, start edge.Start) {
	q := s.source
	p := &replay{selector: s, next: q.historySpan().from}
	switch {
	case start.Position != 0:
		p.next = min(fromPublic(start.Position, true), q.historySpan().to)
	case !start.Time.IsZero():
		p.next = c.historySince(q, start.Time)
	}
	s.consumer.replay = p
	q.replayers = append(q.replayers, s)
	c.schedule(p)
}

func (c *Core) stopReplay(s *selectorState) {
	if s.consumer.replay != nil {
		s.consumer.replay = nil
		s.source.replayers = without(s.source.replayers, s)
	}
}

func (c *Core) resumeReplay(s *selectorState) {
	if p := s.consumer.replay; p != nil && !p.live {
		c.schedule(p)
	}
}

func (p *replay) step(c *Core) (more bool) {
	s := p.selector
	if s.consumer.replay != p || p.live {
		return false
	}
	q := s.source
	switch all := q.historySpan(); {
	case p.next < all.from:
		c.countMissed(s, int64(all.from-p.next))
		p.next = all.from
	case p.next == all.to:
		p.live = true
		for i := range p.liveFrom {
			p.liveFrom[i] = q.lanes[i].tail
		}
	case !s.hasBufferRoom():
		return false
	default:
		if m := (subject{ref: c.at(q, p.next)}); c.triggers(s.trigger, &m) {
			c.copyToConsumer(s, &m)
		}
		p.next++
	}
	return true
}
