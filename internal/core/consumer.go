package core

import (
	"time"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/internal/link"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

// maxHandBytes bounds the memory that one consumer's deliveries can take.
const maxHandBytes = 256 << 20

type consumerState struct {
	edge   *edgeState
	hand   hand
	lapses lapses
	// alone is the tag of the suspect in its hand, until which it gets nothing more.
	alone    uint64
	lastSeen int64
	// absentUntil ends the wait for it to come back after a restart.
	absentUntil int64
	// catchingUp is set from a resume until it first asks for deliveries. Lending
	// it its own lapsed ones before that would make their late acks stale.
	catchingUp bool
	alarm      alarm
	replay     *replay
}

func (cs *consumerState) canTake() bool {
	return cs.edge.session != nil && !cs.catchingUp && cs.alone == 0 && cs.hand.bytes < maxHandBytes
}

func (s *selectorState) ackWait() time.Duration {
	if s.Edge.Hold || s.Edge.Copy {
		return 0
	}
	return s.source.config.AckWait
}

// Consume attaches session as a consumer under the given id. config has passed its check.
func (c *Core) Consume(session *Session, id, queueName string, config edge.ConsumerConfig) (link.ConsumerInfo, error) {
	q, s := c.queues[queueName], c.selectors[config.Name]
	if err := c.checkConsume(q, s, queueName, config); err != nil {
		return link.ConsumerInfo{}, err
	}
	if q == nil {
		q = c.putQueue(queueName, *config.Declare, false)
	}
	rec := &edgeRecord{Named: config.Name != "", Owner: config.Owner, ID: id, Lease: config.Lease, Hold: config.Hold, Copy: copies(config, q.config)}
	settings := selector.Config{Name: config.Name, From: q.Name, Match: config.Match, Filter: config.Filter, Credit: config.Credit}
	if s == nil {
		if config.Name == "" {
			settings.Name = c.freeName("consumer", c.selectors)
		}
		s = c.newSelector(c.newID(), selectorRecord{Config: settings, Source: q.id, Edge: rec})
		c.consumerCount++
		c.link(s)
	} else {
		s.Edge.Hold = s.Edge.Hold && rec.Hold
		c.detach(s, queue.ErrConsumerClosed.Withf("the consumer %q was attached again elsewhere: give each worker its own name, or none", config.Name), true)
		s.Edge, settings.Paused = rec, s.Config.Paused
		c.reconfigure(s, settings)
	}
	c.saveSelector(s)
	c.consumers[id] = s
	if config.Start != (edge.Start{}) {
		c.startReplay(s, config.Start)
	}
	return c.attach(session, s), nil
}

func copies(config edge.ConsumerConfig, settings queue.Config) bool {
	if config.Operation == "" {
		return settings.Topic && !config.Hold || config.Start != edge.Start{}
	}
	return config.Operation == selector.Copy
}

func (c *Core) checkConsume(q *queueState, existing *selectorState, queueName string, config edge.ConsumerConfig) error {
	var settings queue.Config
	switch {
	case q != nil:
		settings = q.config
	case config.Declare == nil:
		_, err := c.queueNamed(queueName)
		return err
	default:
		settings = *config.Declare
		if err := c.checkQueue(queueName, settings); err != nil {
			return err
		}
	}
	if config.Start != (edge.Start{}) && settings.History == 0 {
		return queue.ErrInvalid.Withf("queue %q keeps no history to start in: set its history", queueName)
	}
	if existing == nil {
		return c.checkEdgeLimit()
	}
	if err := checkReattach(existing, existing.source, q, config.Owner); err != nil {
		return err
	}
	if existing.Edge.Copy != copies(config, settings) {
		return queue.ErrConflict.Withf("the consumer %q cannot change between move and copy: choose another name, or delete it first", config.Name)
	}
	return nil
}

// Resume attaches session to a consumer that was attached before a restart.
func (c *Core) Resume(session *Session, id string) (link.ConsumerInfo, error) {
	s := c.consumers[id]
	if s == nil || s.edge.session != nil {
		return link.ConsumerInfo{}, queue.ErrConsumerClosed.Withf("no consumer with that id waits to be resumed: it was closed or its lease ended, so create a new one")
	}
	// Only a consumer with a lease says when it asks.
	s.consumer.catchingUp = s.Edge.Lease > 0 && !s.Edge.Hold && len(s.consumer.lapses.byTag) > 0
	return c.attach(session, s), nil
}

func (c *Core) attach(session *Session, s *selectorState) link.ConsumerInfo {
	cs := s.consumer
	session.selector, s.edge.session = s, session
	cs.lastSeen, cs.absentUntil = c.now, 0
	if s.Edge.Lease > 0 {
		c.setAlarm(&cs.alarm, c.now+int64(s.Edge.Lease))
	}
	cs.hand.each(func(l *loan) { c.emit(s, &subject{ref: c.at(s.source, l.pos)}, l.tag) })
	if s.missed > 0 {
		c.outbox(s)
	}
	c.refresh(s)
	return link.ConsumerInfo{
		ID: s.Edge.ID, Name: s.Config.Name, Queue: s.source.Name, Owner: s.Edge.Owner,
		Copy: s.Edge.Copy, AckWait: s.ackWait(), Lease: s.Edge.Lease,
	}
}

// deliver lends a message to a consumer.
func (c *Core) deliver(s *selectorState, m *subject) {
	cs := s.consumer
	s.lastTag++
	l := loan{tag: uint64(s.lastTag), pos: m.pos, lentAt: c.now, size: m.size}
	if !s.Edge.Hold {
		l.deadline = c.now + int64(s.source.config.AckWait)
		c.setAlarm(&cs.alarm, l.deadline)
		if m.has(suspect) {
			cs.alone = l.tag
		}
	}
	cs.hand.add(l)
	m.flags |= delivered
	c.markLent(m.ref, s, l.tag)
	c.emit(s, m, l.tag)
}

// detach ends a consumer's attachment for good. What it has in hand returns,
// unless it holds its deliveries. died makes that a failed attempt.
func (c *Core) detach(s *selectorState, why error, died bool) {
	c.endSession(s, why)
	delete(c.consumers, s.Edge.ID)
	s.Edge.ID, s.consumer.absentUntil, s.consumer.catchingUp = "", 0, false
	c.vacate(s, died)
	c.cancelAlarm(&s.consumer.alarm)
}

// vacate empties the hand of a consumer that has no session.
func (c *Core) vacate(s *selectorState, died bool) {
	cs := s.consumer
	c.stopReplay(s)
	c.refresh(s)
	switch {
	case s.Edge.Copy:
		cs.hand = hand{}
	case s.Edge.Hold:
	case died:
		several := cs.hand.count > 1
		cs.hand.each(func(l *loan) { c.fail(s, l, setback{accompanied: several, delay: new(time.Duration)}) })
	default:
		cs.hand.each(func(l *loan) { c.giveBack(s, l, 0) })
	}
}

// CloseConsumer ends a session cleanly, and deletes the consumer unless it is named and not to be forgotten.
func (c *Core) CloseConsumer(session *Session, forget bool) error {
	s := session.selector
	switch {
	case c.selectors[s.Config.Name] != s:
	case session.err != nil && !forget:
	case session.err != nil && s.edge.session != nil:
		return session.err
	default:
		c.dismiss(s, queue.ErrConsumerClosed, false, forget)
		c.selfDestruct()
	}
	return nil
}

// dismiss detaches a consumer, and deletes it unless it is named and not to be forgotten.
func (c *Core) dismiss(s *selectorState, why error, died, forget bool) {
	if s.Edge.Named && !forget {
		c.detach(s, why, died)
		c.saveSelector(s)
		return
	}
	s.Edge.Hold = false
	c.detach(s, why, died)
	c.eraseState(s)
	c.consumerCount--
	c.retire(s)
}

// Suspend ends every session and every wait before the engine closes. The
// consumers stay, to be resumed, and their deliveries return at no cost.
func (c *Core) Suspend(why error) {
	for _, s := range inOrder(c.lenders) {
		switch {
		case s.consumer != nil && s.edge.session != nil:
			c.endSession(s, why)
			c.refresh(s)
			if s.Edge.Lease == 0 {
				c.vacate(s, false)
			} // else opening returns them, and remembers their tags for late acks
		case s.producer != nil:
			c.detachProducer(s, why)
		case s.watch != nil:
			c.GiveUp(s.watch, why)
		}
	}
	for _, q := range inOrder(c.queuesByID) {
		c.failLine(&q.line, why)
	}
	c.dirty.mustBook = true
}

// Waiting returns the publishes that have no answer yet, for a caller whose store has failed.
func (c *Core) Waiting() []*Publish {
	waiting := c.effects.Finished
	for _, s := range c.lenders {
		if s.producer != nil {
			waiting = append(waiting, s.producer.line.waiting...)
		} else if s.watch != nil {
			waiting = append(waiting, s.watch)
		}
	}
	for _, q := range c.queuesByID {
		waiting = append(waiting, q.line.waiting...)
	}
	return waiting
}
