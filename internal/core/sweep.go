package core

// A sweep visits waiting messages after a change to their queue, a slice at a time.
type sweep struct {
	scheduling
	queue *queueState
	todo  spans
	// attempts is set when max_attempts was lowered.
	attempts bool
}

// sweepOf returns q's sweep, which will run.
func (c *Core) sweepOf(q *queueState) *sweep {
	if q.sweep == nil {
		q.sweep = &sweep{queue: q}
	}
	c.schedule(q.sweep)
	return q.sweep
}

func (c *Core) sweepAll(q *queueState) *sweep {
	sw := c.sweepOf(q)
	sw.todo = q.everything()
	return sw
}

func (sw *sweep) step(c *Core) (more bool) {
	q := sw.queue
	if len(sw.todo) == 0 {
		q.sweep = nil
		if q.Offering && q.Closing == nil {
			q.Offering = false
			c.saveQueue(q)
		}
		return false
	}
	at, found := c.seek(q, &sw.todo, isWaiting)
	if !found {
		return true
	}
	sw.todo.dropBefore(at.pos + 1)
	m := &subject{ref: at}
	switch {
	case q.Closing != nil:
		c.dispose(m)
	case sw.attempts && m.state != parked && c.exhausted(m):
		c.raise(m, exception{reason: maxAttempts})
	case q.Offering && m.state != parked && m.state != delayed && len(c.matching(q, m, nil, false)) == 0:
		if c.fateOf(q, m, confirmed) == toDefault {
			c.judge(m, confirmed, nil)
		}
	default:
		c.tryAgain(m)
	}
	return true
}
