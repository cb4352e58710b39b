package core

// process ends a message's journey: it was acked, or copied by a topic.
func (c *Core) process(r ref) {
	r.queue().processed++
	c.totals.Processed++
	c.pay(r, true)
}

// discard drops a message, counts it and pays for it.
func (c *Core) discard(r ref, why reason) Outcome {
	c.countDiscard(r.queue(), why, 1)
	c.pay(r, false)
	return Discarded
}

func (c *Core) countDiscard(q *queueState, why reason, n int64) {
	q.discarded[why] += n
	c.totals.Discarded += n
	c.touchQueue(q)
	c.notice(Discard, q, why, n)
}

// pay frees the last slot of a chain and every slot above it, and pays each
// lender up to the producer. keep says whether the last queue's history gets
// the message; those above always do.
func (c *Core) pay(r ref, keep bool) {
	for ; ; keep = true {
		q := r.queue()
		if keep && q.config.History > 0 {
			c.remember(r)
		}
		q.paid++
		via, from, wasBorrowed := r.via, r.from, r.has(borrowed)
		c.remove(r)
		if via == nil {
			return
		}
		via.account.Pay()
		c.touchSelector(via)
		if !wasBorrowed {
			c.paidAtTop(via, from)
			return
		}
		c.refresh(via)
		r = c.at(via.source, from)
	}
}

// paidAtTop tells a producer, or a publish that waits, of a payment.
func (c *Core) paidAtTop(s *selectorState, mark position) {
	if s.watch != nil {
		c.entryPaid(s.watch, int(mark)-1)
	} else if s.producer != nil {
		c.accountChanged(s)
		c.resumeLine(&s.producer.line)
	}
}
