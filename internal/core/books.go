package core

import (
	"encoding/binary"
	"encoding/json"
)

// Books are stored as varints, in the order of these lists. A later format may
// add to the end of one: what a stored value lacks is read as 0.

func (c *Core) bookedTotals() []*int64 {
	return []*int64{&c.totals.Accepted, &c.totals.Copied, &c.totals.Processed, &c.totals.Discarded}
}

func (b *selectorBooks) booked() [10]*int64 {
	a := &b.account
	return [...]*int64{&a.Lent, &a.Paid, &a.Returned, &a.Outstanding, &b.lastTag, &b.copied, &b.missed, &b.filterErrors, &b.stateKeys, &b.stateBytes}
}

func (b *queueBooks) booked() [20]*int64 {
	s := &b.states
	return [...]*int64{
		&b.count, &b.bytes, &b.borrowed, &s[ready], &s[delayed], &s[retrying], &s[blocked], &s[parked], &s[lent], &s[processed],
		&b.arrived, &b.accepted, &b.copied, &b.paid, &b.processed, &b.duplicates, &b.retries,
		&b.ids.generation, &b.ids.olderUntil, &b.ids.newerUntil,
	}
}

func appendCounts(buf []byte, counts []*int64) []byte {
	buf = append(buf, byte(len(counts)))
	for _, n := range counts {
		buf = binary.AppendVarint(buf, *n)
	}
	return buf
}

func (f *fields) counts(counts []*int64) {
	stored := f.uint()
	if stored > uint64(len(counts)) {
		damaged("stored books have %d counts, and %d are known", stored, len(counts))
	}
	for _, n := range counts[:stored] {
		*n = f.int()
	}
}

// A queue's books go on with a tagged group for each lane and reason in use.
const firstReasonTag = 16

func (b *queueBooks) appendTo(buf []byte) []byte {
	counts := b.booked()
	buf = appendCounts(buf, counts[:])
	for i := range b.lanes {
		if l := &b.lanes[i]; l.tail != laneStart(i) {
			buf = binary.AppendUvarint(append(buf, byte(i)), l.tail.number())
			buf = binary.AppendUvarint(binary.AppendUvarint(buf, uint64(l.tail-l.head)), uint64(l.count))
			l.booked = l.tail
		}
	}
	for why := range reasonCount {
		if b.exceptions[why]|b.discarded[why]|b.refused[why] != 0 {
			buf = appendCounts(append(buf, firstReasonTag+byte(why)), []*int64{&b.exceptions[why], &b.discarded[why], &b.refused[why]})
		}
	}
	return buf
}

func (b *queueBooks) decode(value fields) {
	counts := b.booked()
	value.counts(counts[:])
	for len(value) > 0 {
		switch tag := value.uint(); {
		case tag < laneCount:
			tail := position(tag<<laneShift | value.uint())
			b.lanes[tag] = lane{tail: tail, flushed: tail, booked: tail, head: tail - position(value.uint()), count: int64(value.uint())}
		case tag >= firstReasonTag && tag < firstReasonTag+uint64(reasonCount):
			why := tag - firstReasonTag
			value.counts([]*int64{&b.exceptions[why], &b.discarded[why], &b.refused[why]})
		default:
			damaged("a queue's books have the unknown tag %d", tag)
		}
	}
}

func (c *Core) appendEngineBooks(buf []byte) []byte {
	return append(appendCounts(binary.AppendUvarint(buf, c.nextID), c.bookedTotals()), c.engineID...)
}

func (c *Core) decodeEngineBooks(value fields) {
	c.nextID = value.uint()
	value.counts(c.bookedTotals())
	c.engineID = string(value)
}

func (c *Core) saveQueue(q *queueState) {
	value, err := json.Marshal(q.queueRecord)
	must(err)
	c.durable.set(makeKey(keyQueue, q.id), value)
	c.touchQueue(q)
}

func (c *Core) saveSelector(s *selectorState) {
	if s.persistent {
		value, err := json.Marshal(s.selectorRecord)
		must(err)
		c.durable.set(makeKey(keySelector, s.id), value)
		c.touchSelector(s)
	}
}

func (c *Core) eraseSelector(s *selectorState) {
	delete(c.lenders, s.id)
	if s.persistent {
		s.persistent = false
		c.durable.delete(makeKey(keySelector, s.id))
		c.durable.delete(makeKey(keySelectorBooks, s.id))
	}
}

func (c *Core) eraseQueue(q *queueState) {
	delete(c.queuesByID, q.id)
	c.durable.delete(makeKey(keyQueue, q.id))
	c.durable.delete(makeKey(keyQueueBooks, q.id))
	if q.ids.olderUntil != 0 || q.ids.newerUntil != 0 {
		q.space.deleteRange(makeKey(keySeenID, q.id), makeKey(keySeenID, q.id+1))
	}
	c.cancelAlarm(&q.idAlarm)
	for _, p := range q.pages {
		c.cache.drop(p)
	}
}
