package core

import (
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

// DeleteSelector deletes a selector or consumer, and brings its loans home.
func (c *Core) DeleteSelector(name string) error {
	s, err := c.selectorNamed(name)
	if err != nil {
		return err
	}
	c.deleteSelector(s, queue.ErrConsumerClosed.Withf("the consumer's selector %q was deleted", name))
	c.selfDestruct()
	return nil
}

// deleteSelector tells a consumer why.
func (c *Core) deleteSelector(s *selectorState, why error) {
	if s.consumer != nil {
		c.dismiss(s, why, false, true)
		return
	}
	c.graphVersion++
	c.retire(s)
}

// retire takes a selector out of the graph. It is erased once it is owed nothing.
func (c *Core) retire(s *selectorState) {
	c.unlink(s)
	s.Deleted = true
	c.recall(s)
	if s.account.Outstanding > 0 {
		c.saveSelector(s)
	}
	c.touchSelector(s)
	c.dirty.mustBook = true
	if s.Config.When == "" && s.source.config.SelfDestruct {
		c.bereft = append(c.bereft, s.source)
	}
}

// selfDestruct deletes the self-destructive queues that have just lost their
// last ordinary selector. It ends a command, so that replacing one is a single step.
func (c *Core) selfDestruct() {
	for len(c.bereft) > 0 {
		q := c.bereft[0]
		c.bereft = c.bereft[1:]
		if q.config.SelfDestruct && q.Closing == nil && len(q.routes)+q.copierCount == 0 {
			d := disposal{SelfDestruct: true}
			if s := q.exceptionSelectors[selector.DeadLetter]; s != nil {
				d.Target, d.Bounce = s.Config.Target(), s.bounces
			}
			c.closeQueue(q, d)
		}
	}
}

// DeleteQueue deletes a queue with the selectors from and into it.
func (c *Core) DeleteQueue(name string, options queue.DeleteOptions) error {
	q, err := c.queueNamed(name)
	switch {
	case err != nil:
		return err
	case q == c.deadLetter:
		return queue.ErrInvalid.Withf("%s always exists: consume or redrive its messages instead", name)
	case options.MoveTo != "" && options.Discard, options.MoveTo == name:
		return queue.ErrInvalid.Withf("say either which other queue gets the messages of %q, or that they may be discarded", name)
	case options.MoveTo != "" && c.queues[options.MoveTo] == nil:
		return c.noSuchQueue(options.MoveTo)
	case options == queue.DeleteOptions{} && q.own() > 0:
		return queue.ErrNotEmpty.Withf("queue %q still has %d messages of its own: say which queue they move to, or that they may be discarded", name, q.own())
	}
	c.closeQueue(q, disposal{Discard: options.Discard, Target: options.MoveTo})
	c.selfDestruct()
	return nil
}

// closeQueue takes a queue out of the graph. It is erased once it is empty.
func (c *Core) closeQueue(q *queueState, d disposal) {
	c.graphVersion++
	delete(c.queues, q.Name)
	q.Closing, q.Offering = &d, false
	q.Declared.History, q.config.History = 0, 0
	c.failLine(&q.line, queue.ErrNoQueue.Withf("queue %q was deleted while the publish waited for room. The message was not kept", q.Name))
	for _, s := range inOrder(q.producers) {
		c.deleteProducer(s, queue.ErrProducerClosed.Withf("the producer's queue %q was deleted", q.Name))
	}
	for _, s := range inOrder(q.outgoing) {
		c.deleteSelector(s, queue.ErrConsumerClosed.Withf("the consumer's queue %q was deleted", q.Name))
	}
	for _, s := range inOrder(q.incoming) {
		c.retire(s)
		if d.SelfDestruct && s.FromFile {
			c.createSelector(s.Config, true)
		}
	}
	c.wakeWaiters(q)
	c.namesChanged()
	c.watchNames(q)
	c.sweepAll(q)
	c.schedule(&q.trimmer)
	c.saveQueue(q)
}
