package core

import "cmp"

// dirtyState is what has changed since the last flush.
//
// The books of memory queues are stored too, so that the totals balance after a
// restart, but only in a commit that is needed anyway: they never cause a sync.
type dirtyState struct {
	pages  []*page
	queues []*queueState
	// These last until the books are next written.
	unbookedQueues    []*queueState
	unbookedSelectors []*selectorState
	mustBook          bool
	// forSnapshot is set when the KVs must hold everything after the next flush.
	forSnapshot bool

	buffer []byte
}

// A restart moves a memory queue's positions and tags on by restartGap, so that
// none is used twice. Their books are written before half of that is used up.
const restartGap = 1 << 32

func (c *Core) touchPage(p *page) {
	if !p.dirty {
		p.dirty = true
		c.dirty.pages = append(c.dirty.pages, p)
		c.touchQueue(p.queue)
	}
}

func (c *Core) touchQueue(q *queueState) {
	if q.dirty {
		return
	}
	q.dirty = true
	c.dirty.queues = append(c.dirty.queues, q)
	if !q.unbooked {
		q.unbooked = true
		c.dirty.unbookedQueues = append(c.dirty.unbookedQueues, q)
	}
}

func (c *Core) touchSelector(s *selectorState) {
	if !s.unbooked && s.persistent {
		s.unbooked = true
		c.dirty.unbookedSelectors = append(c.dirty.unbookedSelectors, s)
	}
}

// Dirty reports whether a Flush would write or release anything.
func (c *Core) Dirty() bool {
	return len(c.dirty.queues) > 0 || c.dirty.mustBook || c.durable.written || c.effects.Awaited() || len(c.effects.Notices) > 0
}

// Crowded reports whether so much was read since the last Flush that the next is due.
func (c *Core) Crowded() bool { return c.cache.loads >= loadsPerFlush }

// Book makes the next Flush write all books and records, as a snapshot for an audit needs.
func (c *Core) Book() { c.dirty.mustBook, c.dirty.forSnapshot = true, true }

// Flush writes what has changed to the KVs. The caller must make the durable
// one's writes durable, atomically, before it releases the effects.
func (c *Core) Flush() Effects {
	d := &c.dirty
	c.journal.gathering = len(d.queues)+len(d.unbookedSelectors) >= cmp.Or(c.options.JournalFrom, defaultJournalFrom)
	for _, p := range d.pages {
		c.flushPage(p)
	}
	if d.forSnapshot {
		c.eachCachedPage(c.spill)
	}
	c.groups.flush()
	c.durable.flushBlobs()
	c.volatile.flushBlobs()
	for _, q := range d.queues {
		q.dirty = false
		for i := range q.lanes {
			l := &q.lanes[i]
			l.flushed = l.tail
			d.mustBook = d.mustBook || l.tail-l.booked > restartGap/4
		}
		d.mustBook = d.mustBook || q.Closing != nil
	}
	if d.mustBook || c.durable.written {
		c.flushBooks()
	}
	c.journal.commit(c.options.JournalBytes)
	clear(d.pages)
	clear(d.queues)
	d.pages, d.queues, d.mustBook, d.forSnapshot, c.durable.written = d.pages[:0], d.queues[:0], false, false, false
	c.shrinkCache(c.options.CacheBytes)
	effects := c.effects
	c.effects = Effects{}
	return effects
}

// flushPage stores a page. The records of a memory queue stay where they are until they are spilled.
func (c *Core) flushPage(p *page) {
	durable := p.queue.space == &c.durable
	p.dirty, c.dirty.mustBook = false, c.dirty.mustBook || durable
	c.storePage(p, durable)
}

// spill stores the records that only a clean page has.
func (c *Core) spill(p *page) {
	if p.flushed < len(p.data) {
		c.storePage(p, true)
	}
}

func (c *Core) storePage(p *page, withRecords bool) {
	q, d := p.queue, &c.dirty
	sp := q.space
	var sum pageSummary
	d.buffer, sum = p.appendSlots(d.buffer[:0])
	if sum.timer != p.timer {
		p.setTimer(sum.timer)
	}
	if sum.loans != p.marked {
		if key := sp.keyOf(keyLoanMark, q.id, p.number); sum.loans {
			sp.set(key, nil)
		} else {
			sp.delete(key)
		}
		p.marked = sum.loans
	}
	if sum.used == 0 {
		c.erasePage(p)
		return
	}
	if withRecords {
		p.writeBlock()
	}
	slots := len(d.buffer)
	d.buffer = append(p.appendHead(d.buffer), d.buffer[:slots]...)
	sp.set(sp.keyOf(keyPage, q.id, p.number), d.buffer[slots:])
	p.stored = true
	c.cache.charge(p)
	if !p.thin && p.isThin(sum.own) {
		c.noteThin(p)
	}
}

func (c *Core) erasePage(p *page) {
	q := p.queue
	c.deleteBlocks(p)
	if p.stored {
		p.stored = false
		q.space.delete(q.space.keyOf(keyPage, q.id, p.number))
	}
	l := &q.lanes[pageStart(p.number).lane()]
	if l.head.page() == p.number {
		l.head = min(pageStart(p.number+1), l.tail)
	}
	if l.tail.page() != p.number {
		c.evict(p)
		return
	}
	c.spares.keep(p.segments[:l.tail.index()/segmentSlots])
	c.cache.charge(p)
}

func (c *Core) flushBooks() {
	d := &c.dirty
	for _, s := range d.unbookedSelectors {
		switch s.unbooked = false; {
		case !s.persistent:
		case s.Deleted && s.account.Outstanding == 0:
			c.eraseSelector(s)
		default:
			counts := s.booked()
			d.buffer = appendCounts(d.buffer[:0], counts[:])
			c.durable.set(c.durable.keyOf(keySelectorBooks, s.id), d.buffer)
		}
	}
	for _, q := range d.unbookedQueues {
		if q.unbooked = false; q.Closing != nil && q.count+q.states[processed] == 0 {
			c.eraseQueue(q)
			continue
		}
		d.buffer = q.appendTo(d.buffer[:0])
		c.durable.set(c.durable.keyOf(keyQueueBooks, q.id), d.buffer)
	}
	clear(d.unbookedSelectors)
	clear(d.unbookedQueues)
	d.unbookedSelectors, d.unbookedQueues = d.unbookedSelectors[:0], d.unbookedQueues[:0]
	d.buffer = c.appendEngineBooks(d.buffer[:0])
	c.durable.set([]byte{keyEngineBooks}, d.buffer)
}
