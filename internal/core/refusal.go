package core

import (
	"errors"

	"github.com/queuegraph/qengine/queue"
)

var errDiskFull = queue.ErrDiskFull.Withf("the disk is nearly full, so nothing new is accepted: free some space, or consume what waits")

func errFull(q *queueState) error {
	return queue.ErrQueueFull.Withf("queue %q is full, with %d of %d messages and %d of %d bytes: consume from it, raise its limit, or publish waiting for room",
		q.Name, q.count+q.reserved, q.config.Limit, q.bytes+q.reservedBytes, q.config.LimitBytes)
}

func (c *Core) errNowhere(name string, kept bool) error {
	fate := "The message was kept in dead-letter"
	if !kept {
		fate = "The message was not kept, as dead-letter has no room"
	}
	return queue.ErrNoQueue.Withf("%v. %s", c.noSuchQueue(name), fate)
}

func reasonOf(err error) reason {
	switch {
	case errors.Is(err, queue.ErrQueueFull):
		return overflow
	case errors.Is(err, queue.ErrUnroutable):
		return unroutable
	case errors.Is(err, queue.ErrNoQueue):
		return noQueue
	case errors.Is(err, queue.ErrDiskFull):
		return diskFull
	}
	return invalid
}

// countRefusal counts on dead-letter what was meant for no queue.
func (c *Core) countRefusal(q *queueState, why reason) {
	if q == nil {
		q = c.deadLetter
	}
	q.refused[why]++
	c.touchQueue(q)
	c.notice(Refusal, q, why, 1)
}
