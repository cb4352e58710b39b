package core

import (
	"slices"

	"github.com/queuegraph/qengine/credit"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

// GraphVersion rises whenever a queue, or a selector between queues, is declared or deleted.
func (c *Core) GraphVersion() uint64 { return c.graphVersion }

// DeclareQueue creates a queue, or replaces its settings.
func (c *Core) DeclareQueue(name string, config queue.Config) error {
	if err := c.checkQueue(name, config); err != nil {
		return err
	}
	q := c.queues[name]
	c.putQueue(name, config, q != nil && q.FromFile)
	return nil
}

func (c *Core) checkQueue(name string, config queue.Config) error {
	switch q, err := c.queues[name], config.Check(name); {
	case err != nil:
		return err
	case q == nil && len(c.queues) >= maxQueues:
		return queue.ErrLimit.Withf("the engine has %d queues, which is its limit: delete some", maxQueues)
	case q != nil && q.config.Memory != config.Memory:
		return queue.ErrConflict.Withf("memory cannot be changed on the existing queue %q: delete the queue first, or use another name", name)
	}
	return nil
}

func (c *Core) putQueue(name string, config queue.Config, fromFile bool) *queueState {
	q := c.queues[name]
	switch {
	case q == nil:
		q = c.newQueue(c.newID(), queueRecord{Name: name, Declared: config})
		c.wakeDormant(q)
		c.queueAppeared(q)
	case q.Declared != config:
		c.resettle(q, config)
	case q.FromFile == fromFile:
		return q
	}
	q.FromFile = fromFile
	c.graphVersion++
	c.saveQueue(q)
	return q
}

// resettle gives a queue new settings.
func (c *Core) resettle(q *queueState, config queue.Config) {
	old := q.config
	q.Declared, q.config = config, config.WithDefaults()
	if most := q.config.MaxAttempts; most > 0 && (old.MaxAttempts <= 0 || most < old.MaxAttempts) {
		c.sweepAll(q).attempts = true
	}
	if q.config.Mailbox != old.Mailbox {
		c.queueAppeared(q)
	}
	if q.config.AckWait != old.AckWait {
		for _, s := range inOrder(q.outgoing) {
			if s.consumer != nil && s.edge.session != nil {
				c.outbox(s)
			}
		}
	}
	c.schedule(&q.trimmer)
	c.graphChanged(q)
}

// wakeDormant gives q the selectors that have waited for its name.
func (c *Core) wakeDormant(q *queueState) {
	for _, s := range slices.Clone(c.dormant) {
		if s.Config.Target() == q.Name {
			c.dormant = without(c.dormant, s)
			s.target, s.Target, q.incoming[s.id] = q, q.id, s
			c.saveSelector(s)
			c.refresh(s)
			c.graphChanged(s.source)
		}
	}
}

// Queue returns a queue's settings as they were declared.
func (c *Core) Queue(name string) (queue.Config, error) {
	q, err := c.queueNamed(name)
	if err != nil {
		return queue.Config{}, err
	}
	return q.Declared, nil
}

// DeclareSelector creates a selector, or replaces it. config has passed its check.
func (c *Core) DeclareSelector(config selector.Config) error {
	old := c.selectors[config.Name]
	if err := c.checkSelector(config, func(name string) bool { return c.queues[name] != nil }); err != nil {
		return err
	}
	if rival := c.queues[config.From].exceptionSelectors[config.When]; rival != nil && rival != old {
		return errSecondException(config, rival.Config.Name)
	}
	// Only a cycle through the new selector is possible, so the search starts with it alone.
	err := selector.CheckCycles([]string{config.From}, func(name string) []selector.Config {
		if name == config.From {
			return []selector.Config{config}
		}
		return c.selectorsFrom(name, func(s *selectorState) bool { return s != old })
	})
	if err != nil {
		return err
	}
	c.putSelector(config, old != nil && old.FromFile)
	c.selfDestruct()
	return nil
}

func errSecondException(config selector.Config, rival string) error {
	return queue.ErrConflict.Withf("queue %q already has the %s selector %q: update or delete that one", config.From, config.When, rival)
}

func (c *Core) checkSelector(config selector.Config, exists func(queue string) bool) error {
	old := c.selectors[config.Name]
	switch target := config.Target(); {
	case old != nil && old.consumer != nil:
		return queue.ErrConflict.Withf("the name %q belongs to a consumer: choose another", config.Name)
	case old == nil && len(c.selectors)-c.consumerCount >= maxSelectors:
		return queue.ErrLimit.Withf("the engine has %d selectors, which is its limit: delete some", maxSelectors)
	case !exists(config.From):
		return c.noSuchQueue(config.From)
	case target != selector.ByAddress && !exists(target):
		return c.noSuchQueue(target)
	}
	return nil
}

// selectorsFrom returns the selectors between queues that leave the named one, and that keep accepts.
func (c *Core) selectorsFrom(name string, keep func(*selectorState) bool) (configs []selector.Config) {
	if q := c.queues[name]; q != nil {
		for _, s := range inOrder(q.outgoing) {
			if s.consumer == nil && keep(s) {
				configs = append(configs, s.Config)
			}
		}
	}
	return configs
}

func (c *Core) putSelector(config selector.Config, fromFile bool) {
	s, source := c.selectors[config.Name], c.queues[config.From]
	if s != nil && s.Config == config && s.FromFile == fromFile {
		return
	}
	c.graphVersion++
	wasDefault := s != nil && s.Config.When == selector.Default
	if s != nil && s.source == source && s.Config.Target() == config.Target() {
		if s.Config.When == "" && config.When != "" {
			c.bereft = append(c.bereft, source)
		}
		s.FromFile = fromFile
		c.reconfigure(s, config)
	} else {
		if s != nil {
			c.retire(s)
		}
		c.createSelector(config, fromFile)
		wasDefault = false
	}
	if config.When == selector.Default && !wasDefault && source.count > 0 {
		source.Offering = true
		c.saveQueue(source)
		c.sweepAll(source)
	}
}

func (c *Core) createSelector(config selector.Config, fromFile bool) {
	rec := selectorRecord{Config: config, Source: c.queues[config.From].id, FromFile: fromFile}
	if target := c.queues[config.Target()]; target != nil {
		rec.Target = target.id
	}
	s := c.newSelector(c.newID(), rec)
	c.link(s)
	c.saveSelector(s)
}

// Selector returns a selector as it was declared. A consumer has no target.
func (c *Core) Selector(name string) (selector.Config, error) {
	s, err := c.selectorNamed(name)
	if err != nil {
		return selector.Config{}, err
	}
	return s.Config, nil
}

// SetCredit changes the window of a selector or consumer.
func (c *Core) SetCredit(name string, window int) error {
	s, err := c.selectorNamed(name)
	if err != nil {
		return err
	}
	if s.Config.Copy != "" {
		return queue.ErrInvalid.Withf("the selector %q copies, and a copy has no credit: pause it instead", name)
	}
	c.setCredit(s, credit.Setting(window))
	return nil
}

// setCredit reports whether the setting, where 0 means none was given, changed anything.
func (c *Core) setCredit(s *selectorState, setting int) bool {
	if setting == 0 || setting == s.Config.Credit {
		return false
	}
	config := s.Config
	config.Credit = setting
	c.reconfigure(s, config)
	return true
}

// SetPaused pauses or resumes a selector or consumer.
func (c *Core) SetPaused(name string, paused bool) error {
	s, err := c.selectorNamed(name)
	if err == nil {
		config := s.Config
		config.Paused = paused
		c.reconfigure(s, config)
	}
	return err
}
