package core

import (
	"maps"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/internal/suggest"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

type producerState struct{ line line }

// Produce attaches session as a producer, and returns its name.
func (c *Core) Produce(session *Session, queueName string, config edge.ProducerConfig) (string, error) {
	q, err := c.queueNamed(queueName)
	if err != nil {
		return "", err
	}
	s := c.producers[config.Name]
	if s != nil {
		if err := checkReattach(s, s.target, q, config.Owner); err != nil {
			return "", err
		}
		c.detachProducer(s, queue.ErrProducerClosed.Withf("the producer %q was attached again elsewhere", config.Name))
		s.Config.Credit = config.Credit
		s.deriveWindow()
	} else {
		if err := c.checkEdgeLimit(); err != nil {
			return "", err
		}
		rec := selectorRecord{
			Config: selector.Config{Name: config.Name, Credit: config.Credit}, Target: q.id,
			Edge: &edgeRecord{Producer: true, Named: config.Name != "", Owner: config.Owner},
		}
		if config.Name == "" {
			rec.Config.Name = c.freeName("producer", c.producers)
		}
		s = c.newSelector(c.newID(), rec)
		c.linkProducer(s)
	}
	c.saveSelector(s)
	session.selector, s.edge.session = s, session
	c.accountChanged(s)
	return s.Config.Name, nil
}

func (c *Core) linkProducer(s *selectorState) {
	c.producers[s.Config.Name], s.target.producers[s.id] = s, s
}

func (c *Core) detachProducer(s *selectorState, why error) {
	c.failLine(&s.producer.line, why)
	c.endSession(s, why)
}

// deleteProducer recalls nothing: its messages are then owed to nobody.
func (c *Core) deleteProducer(s *selectorState, why error) {
	c.detachProducer(s, why)
	delete(c.producers, s.Config.Name)
	delete(s.target.producers, s.id)
	c.eraseState(s)
	c.eraseSelector(s)
}

// CloseProducer ends a session, and deletes the producer unless it is named and not to be forgotten.
func (c *Core) CloseProducer(session *Session, forget bool) error {
	s := session.selector
	switch {
	case c.producers[s.Config.Name] != s:
	case session.err != nil && !forget:
	case session.err != nil && s.edge.session != nil:
		return session.err
	case forget || !s.Edge.Named:
		c.deleteProducer(s, queue.ErrProducerClosed)
	default:
		c.detachProducer(s, queue.ErrProducerClosed)
	}
	return nil
}

// DeleteProducer deletes a producer by name.
func (c *Core) DeleteProducer(name string) error {
	s := c.producers[name]
	if s == nil {
		return queue.ErrNoSelector.Withf("there is no producer %.255q%s: stats lists them", name, suggest.Hint(name, maps.Keys(c.producers)))
	}
	c.deleteProducer(s, queue.ErrProducerClosed.Withf("the producer %q was deleted", name))
	return nil
}

// A Handover is one all-or-nothing commit of a producer.
type Handover struct {
	Entries   []Entry
	Confirmed bool
	Abandon   []Entry
	Detail    string
	Credit    int
	State     map[string][]byte
}

// Commit makes all of h happen, or none of it.
func (c *Core) Commit(session *Session, h Handover) error {
	if session.err != nil {
		return session.err
	}
	s := session.selector
	if len(h.Entries) > 0 && len(s.producer.line.waiting) > 0 {
		return queue.ErrQueueFull.Withf("earlier publishes of the producer %q still wait for credit or room: commit once they are through", s.Config.Name)
	}
	applyState, err := c.planState(s, h.State)
	if err != nil {
		return err
	}
	plan := commitPlan{c: c}
	defer plan.drop()
	for i := range h.Entries {
		if err := plan.addUnlessDuplicate(s.target, &h.Entries[i], planning{confirmed: h.Confirmed}); err != nil {
			return err
		}
	}
	for i := range h.Abandon {
		if err := plan.addAbandoned(s.target, &h.Abandon[i], h.Detail); err != nil {
			return err
		}
	}
	from := published
	if h.Confirmed {
		from = confirmed
	}
	plan.carryOut(from, s)
	applyState()
	if c.setCredit(s, h.Credit) {
		c.accountChanged(s)
		c.resumeLine(&s.producer.line)
	}
	return nil
}
