package core

// recall brings home what a deleted selector has lent, from wherever it waits.
// What a consumer has in hand follows when it leaves that hand unpaid. The
// selector's window bounds the work.
func (c *Core) recall(s *selectorState) {
	if s.account.Outstanding == 0 {
		return
	}
	c.eachLoanSlot(s.source, func(r ref) {
		if r.state != lent || r.to != s {
			return
		}
		if last := c.lastOf(r); last.state != lent {
			c.makeReady(c.goHome(last))
		}
	})
}

// lastOf returns the slot at the far end of a loan.
func (c *Core) lastOf(r ref) ref {
	for r.lentToQueue() {
		r = c.downstream(r)
	}
	return r
}

// goHome undoes the loans of the last slot of a chain, up to the highest
// deleted selector. It returns the slot that the message is then in, whose
// state the caller must set.
func (c *Core) goHome(r ref) ref {
	steps := 0
	for up, n := r, 1; up.has(borrowed); up, n = c.upstream(up), n+1 {
		if up.via.Deleted {
			steps = n
		}
	}
	for range steps {
		up := c.upstream(r)
		up.attempts = r.attempts
		up.flags = up.flags&^travelling | r.flags&travelling
		c.remove(r)
		c.takeBack(up)
		r = up
	}
	return r
}

// takeBack books the return of a lent slot. The caller must set its state.
func (c *Core) takeBack(r ref) {
	s := r.to
	r.to, r.onward = nil, 0
	s.account.Return()
	c.touchSelector(s)
	c.refresh(s)
}
