package core

import (
	"maps"
	"slices"
)

// A pageCache bounds the memory of pages. It evicts in order of loading, and
// gives a page that was used meanwhile a second round.
type pageCache struct {
	pages ring[*page]
	bytes int64
	loads int // since the last flush
}

func (pc *pageCache) charge(p *page) {
	size := p.memory()
	pc.bytes += size - p.charged
	p.charged = size
}

func (pc *pageCache) add(p *page) *page {
	p.seat.owner = p
	pc.pages.pushBack(&p.seat)
	pc.charge(p)
	if p.queue.pages == nil {
		p.queue.pages = map[uint64]*page{}
	}
	p.queue.pages[p.number] = p
	return p
}

func (pc *pageCache) drop(p *page) {
	pc.pages.remove(&p.seat)
	pc.bytes -= p.charged
	delete(p.queue.pages, p.number)
	if recent := p.queue.recentPage(p.number); *recent == p {
		*recent = nil
	}
}

// evict drops a page during a flush, and keeps its memory for others.
func (c *Core) evict(p *page) {
	c.cache.drop(p)
	c.spend(p)
	c.spares.keep(p.segments[:])
}

// shrinkCache evicts down to limit. No page may be dirty.
func (c *Core) shrinkCache(limit int64) {
	pc := &c.cache
	pc.loads = 0
	for pc.bytes > limit && !pc.pages.empty() {
		if p := pc.pages.first.owner; p.used {
			p.used = false
			pc.pages.rotate()
		} else {
			c.spill(p)
			c.evict(p)
		}
	}
}

// shrinkReadCache is shrinkCache for a core that only reads, and so never flushes.
func (c *Core) shrinkReadCache(limit int64) {
	c.shrinkCache(limit)
	c.Recycle(c.effects)
	c.effects = Effects{}
}

// eachCachedPage calls f, which must not add or drop one, for every page in memory.
func (c *Core) eachCachedPage(f func(*page)) {
	if pages := &c.cache.pages; !pages.empty() {
		for first := pages.first; ; {
			f(pages.first.owner)
			if pages.rotate(); pages.first == first {
				return
			}
		}
	}
}

func (q *queueState) recentPage(number uint64) **page { return &q.recent[number%uint64(len(q.recent))] }

// page returns a page from memory or the store, or nil if it has no slot in use.
func (c *Core) page(q *queueState, number uint64) *page {
	recent := q.recentPage(number)
	if p := *recent; p != nil && p.number == number {
		p.used = true
		return p
	}
	p := q.pages[number]
	if p == nil {
		value := q.space.get(makeKey(keyPage, q.id, number))
		if value == nil {
			return nil
		}
		p = &page{queue: q, number: number}
		c.decodePage(p, value)
		c.cache.add(p)
		c.cache.loads++
	}
	p.used, *recent = true, p
	return p
}

// tailPage returns the page for the next position of a lane.
func (c *Core) tailPage(q *queueState, tail position) *page {
	number := tail.page()
	if p := *q.recentPage(number); p != nil && p.number == number {
		return p
	}
	p := q.pages[number]
	if p == nil && tail.index() != 0 && q.lanes[tail.lane()].count > 0 {
		p = c.page(q, number)
	}
	if p == nil {
		p = c.cache.add(&page{queue: q, number: number, hasData: true})
	}
	*q.recentPage(number) = p
	return p
}

// nextPage returns the first page that may have a slot in use in [from, to), all in one lane.
func (c *Core) nextPage(q *queueState, from, to position) *page {
	l := &q.lanes[from.lane()]
	atHead := from <= l.head
	from, to = max(from, l.head), min(to, l.tail)
	for from < to {
		if p := c.page(q, from.page()); p != nil {
			if atHead {
				l.head = from
			}
			return p
		}
		// Pages from the flushed tail on are only in memory, where a seek would not find them.
		next := max(from.page()+1, l.flushed.page())
		if end := min(next, (to-1).page()+1); from.page()+1 < end {
			q.space.scan(makeKey(keyPage, q.id, from.page()+1), makeKey(keyPage, q.id, end), func(key, _ []byte) bool {
				next = keyNumber(key, 1)
				return false
			})
			next = min(next, end)
		}
		from = pageStart(next)
	}
	return nil
}

// seek drops positions from the front of todo up to the first slot that wanted
// accepts, and returns that slot. It looks at one page at most, so a false
// result with a todo that is not empty means: call again.
func (c *Core) seek(q *queueState, todo *spans, wanted func(state) bool) (ref, bool) {
	first := (*todo)[0]
	first.to = min(first.to, laneStart(first.from.lane()+1)-1)
	p := c.nextPage(q, first.from, first.to)
	if p == nil {
		todo.dropBefore(first.to)
		return ref{}, false
	}
	pos, end := max(first.from, pageStart(p.number)), min(first.to, pageStart(p.number+1))
	for ; pos < end; pos++ {
		if seg := p.segments[pos.index()/segmentSlots]; seg != nil {
			if s := &seg.slots[pos.index()%segmentSlots]; wanted(s.state) {
				todo.dropBefore(pos)
				return ref{s, p, pos}, true
			}
		}
	}
	todo.dropBefore(end)
	return ref{}, false
}

func isReady(s state) bool   { return s == ready }
func isWaiting(s state) bool { return s >= ready && s <= parked }
func isInUse(s state) bool   { return s != gone }

// loanPages returns the numbers of q's pages that may have lent or borrowed slots, in order.
func (c *Core) loanPages(q *queueState) []uint64 {
	numbers := slices.Collect(maps.Keys(q.pages))
	q.space.scan(makeKey(keyLoanMark, q.id), makeKey(keyLoanMark, q.id+1), func(key, _ []byte) bool {
		numbers = append(numbers, keyNumber(key, 1))
		return true
	})
	slices.Sort(numbers)
	return slices.Compact(numbers)
}

// eachLoanSlot calls f for the slots in use on q's loanPages.
func (c *Core) eachLoanSlot(q *queueState, f func(ref)) {
	for _, number := range c.loanPages(q) {
		if p := c.page(q, number); p != nil {
			p.each(f)
		}
	}
}
