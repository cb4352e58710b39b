package core

import (
	"container/heap"
	"time"
)

// pagesPerTick bounds the pages whose timers one Work fires.
const pagesPerTick = 32

// NextTimer returns when Work next has a timer to fire, or math.MaxInt64.
// The timers of messages are known from the Flush after they were set.
func (c *Core) NextTimer() int64 {
	next := min(c.durable.nextTimer, c.volatile.nextTimer)
	if len(c.alarms) > 0 {
		next = min(next, c.alarms[0].at)
	}
	return next
}

func (c *Core) fireTimers() {
	for len(c.alarms) > 0 && c.alarms[0].at <= c.now {
		a := c.alarms[0]
		c.cancelAlarm(a)
		a.fire()
		c.selfDestruct()
	}
	c.firePageTimers(&c.durable)
	c.firePageTimers(&c.volatile)
}

// firePageTimers visits the pages that have a slot that is due or has expired.
// A page has one timer key, for its earliest, so timers cost no key per message.
func (c *Core) firePageTimers(sp *space) {
	if sp.nextTimer > c.now {
		return
	}
	type timer struct{ at, queue, page uint64 }
	var due []timer
	from := makeKey(keyTimer, uint64(sp.nextTimer))
	sp.nextTimer = never
	sp.scan(from, []byte{keyTimer + 1}, func(key, _ []byte) bool {
		t := timer{keyNumber(key, 0), keyNumber(key, 1), keyNumber(key, 2)}
		if int64(t.at) > c.now || len(due) == pagesPerTick {
			sp.nextTimer = int64(t.at)
			return false
		}
		due = append(due, t)
		return true
	})
	for _, t := range due {
		var p *page
		if q := c.queuesByID[t.queue]; q != nil {
			p = c.page(q, t.page)
		}
		if p == nil {
			damaged("a timer names a page that does not exist")
			return
		}
		p.setTimer(0)
		c.touchPage(p)
		p.each(c.fireSlot)
	}
}

func (p *page) setTimer(at int64) {
	sp := p.queue.space
	if p.timer != 0 {
		sp.delete(makeKey(keyTimer, uint64(p.timer), p.queue.id, p.number))
	}
	if p.timer = at; at != 0 {
		sp.set(makeKey(keyTimer, uint64(at), p.queue.id, p.number), nil)
		sp.nextTimer = min(sp.nextTimer, at)
	}
}

func (c *Core) fireSlot(r ref) {
	e := r.extra()
	c.exceptionHops = 0
	isExpired := r.state.canExpire() && e.expires != 0 && e.expires <= c.now
	isDue := (r.state == delayed || r.state == retrying) && e.due <= c.now
	// When both have passed, as after a long stop, they happen in their order.
	if isDue && (!isExpired || e.due < e.expires) {
		c.becomeDue(r)
		if isExpired && r.state.canExpire() {
			c.raise(&subject{ref: r}, exception{reason: expired})
		}
	} else if isExpired {
		c.raise(&subject{ref: r}, exception{reason: expired})
	}
}

func (c *Core) becomeDue(r ref) {
	c.editExtra(r).due = 0
	wasUnjudged := r.has(unjudged)
	r.flags &^= unjudged
	if !wasUnjudged || r.queue().Closing != nil {
		c.makeReady(r)
		return
	}
	c.setReadyOrBlocked(r)
	m := &subject{ref: r}
	matches := c.matching(r.queue(), m, nil, false)
	if m.queue().copierCount > 0 {
		c.copyOut(m)
	}
	if len(matches) == 0 {
		c.judge(m, confirmed, nil)
	} else if m.state == ready {
		c.enlist(m.pos, matches) // not offered, so that those due together go by priority
	}
}

// retryAfter makes a slot ready again after a delay.
func (c *Core) retryAfter(r ref, delay time.Duration) {
	if delay <= 0 || r.queue().Closing != nil {
		c.makeReady(r)
		return
	}
	c.editExtra(r).due = c.now + int64(delay)
	c.setState(r, retrying)
}

// An alarm is a timer that is not stored, since opening a store sets it again.
type alarm struct {
	at    int64 // 0 while it is not set
	index int
	fire  func()
}

// setAlarm has a fire no later than at.
func (c *Core) setAlarm(a *alarm, at int64) {
	switch {
	case a.at == 0:
		a.at = at
		heap.Push(&c.alarms, a)
	case at < a.at:
		a.at = at
		heap.Fix(&c.alarms, a.index)
	}
}

func (c *Core) cancelAlarm(a *alarm) {
	if a.at != 0 {
		heap.Remove(&c.alarms, a.index)
		a.at = 0
	}
}

type alarms []*alarm

func (h alarms) Len() int           { return len(h) }
func (h alarms) Less(i, j int) bool { return h[i].at < h[j].at }

func (h alarms) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].index, h[j].index = i, j
}

func (h *alarms) Push(x any) {
	a := x.(*alarm)
	a.index = len(*h)
	*h = append(*h, a)
}

func (h *alarms) Pop() any {
	last := len(*h) - 1
	a := (*h)[last]
	(*h)[last] = nil
	*h = (*h)[:last]
	return a
}
