package core

import "github.com/queuegraph/qengine/internal/record"

// copyOut fires the COPY selectors that match an arriving message, once per target.
func (c *Core) copyOut(m *subject) {
	q, rec := m.queue(), c.contentOf(m).rec
	looping := q == c.deadLetter && rec.Has(record.Looping)
	var buffer [16]*selectorState
	candidates := q.copiers.AppendMatches(buffer[:0], rec.Address())

	// Choose them all first: a copy may cause other messages to be copied.
	c.turn++
	chosen := candidates[:0]
	for _, s := range candidates {
		if looping && s.consumer == nil || !c.filterPasses(s, m) {
			continue
		}
		if s.consumer == nil {
			target, _ := c.resolve(s, rec)
			if target == nil || s.Config.Paused || target.copyStamp == c.turn {
				continue
			}
			target.copyStamp = c.turn
		}
		chosen = append(chosen, s)
	}
	for _, s := range chosen {
		if s.consumer == nil {
			c.copyToQueue(s, m)
		} else if s.consumer.replay.wantsLive(m.pos) {
			c.copyToConsumer(s, m)
		}
	}
}

func (c *Core) filterPasses(s *selectorState, m *subject) bool {
	if s.Config.Filter == "" {
		return true
	}
	ok, err := s.trigger.Passes(c.candidateOf(m))
	if err != nil {
		c.countFilterError(s, err)
	}
	return ok
}

func (c *Core) copyToQueue(s *selectorState, m *subject) {
	original := placement{queue: m.queue(), content: c.contentOf(m), expires: m.extra().expires}
	aimed := c.extend(original, c.through(s, original.rec, nil))
	s.copied++
	aimed.queue.copied++
	c.totals.Copied++
	c.touchSelector(s)
	c.touchQueue(aimed.queue)

	pl, full := c.findRoom(aimed)
	if full != nil {
		var ok bool
		if pl, ok = c.divert(aimed, overflow); !ok {
			c.countDiscard(aimed.queue, overflow, 1)
			return
		}
	}
	c.place(&pl, copied, nil, 0)
}

// defaultCopyBuffer is how many copies may wait for a COPY consumer.
const defaultCopyBuffer = 8192

func (s *selectorState) hasBufferRoom() bool {
	return !s.Config.Paused && s.consumer.canTake() && s.consumer.hand.count < s.account.Window
}

func (c *Core) copyToConsumer(s *selectorState, m *subject) {
	if !s.hasBufferRoom() {
		c.countMissed(s, 1)
		return
	}
	s.copied++
	s.lastTag++
	s.consumer.hand.add(loan{tag: uint64(s.lastTag), pos: m.pos, size: m.size})
	c.touchSelector(s)
	c.emit(s, m, uint64(s.lastTag))
}

func (c *Core) countMissed(s *selectorState, n int64) {
	s.missed += n
	c.touchSelector(s)
	c.notice(Missed, s.source, overflow, n)
	if s.edge.session != nil {
		c.outbox(s)
	}
}

// Took says that a COPY consumer's user has taken so many copies from its
// buffer. For any consumer it renews the lease.
func (c *Core) Took(session *Session, copies int) {
	s := session.selector
	if session.err != nil {
		return
	}
	s.consumer.lastSeen = c.now
	if s.consumer.catchingUp {
		s.consumer.catchingUp = false
		c.refresh(s)
	}
	if s.copies() {
		for range min(copies, s.consumer.hand.count) {
			s.consumer.hand.remove(s.consumer.hand.first())
		}
		c.resumeReplay(s)
	}
}
