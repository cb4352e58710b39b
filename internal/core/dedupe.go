package core

import (
	"cmp"
	"encoding/binary"
	"errors"
	"time"

	"github.com/queuegraph/qengine/internal/record"
	"github.com/queuegraph/qengine/queue"
)

// seenIDs is a queue's index of publishers' ids. Ids go into the newer of two
// generations, and the older is dropped whole once all of it has expired, so
// forgetting costs nothing per id.
type seenIDs struct {
	generation int64 // the newer
	// When the last id of each generation expires. 0 means that it is empty.
	olderUntil, newerUntil int64
}

func idKey(q *queueState, generation int64, id []byte) []byte {
	return append(makeKey(keySeenID, q.id, uint64(generation)), id...)
}

// recallID returns what was noted with id, if it is still within its window.
func (c *Core) recallID(q *queueState, id []byte) (note []byte, seen bool) {
	for age, until := range [...]int64{q.ids.newerUntil, q.ids.olderUntil} {
		if until <= c.now {
			continue
		}
		if value := fields(q.space.get(idKey(q, q.ids.generation-int64(age), id))); value != nil {
			seen = value.int() > c.now
			return value, seen
		}
	}
	return nil, false
}

func (c *Core) noteID(q *queueState, id, note []byte, window time.Duration) {
	until := c.now + int64(window)
	q.space.set(idKey(q, q.ids.generation, id), append(binary.AppendVarint(nil, until), note...))
	q.ids.newerUntil = max(q.ids.newerUntil, until)
	c.touchQueue(q)
	if q.ids.olderUntil == 0 {
		c.ageIDs(q)
	}
}

// ageIDs makes the newer generation the older.
func (c *Core) ageIDs(q *queueState) {
	q.ids = seenIDs{generation: q.ids.generation + 1, olderUntil: q.ids.newerUntil}
	c.touchQueue(q)
	if q.ids.olderUntil != 0 {
		c.setAlarm(&q.idAlarm, q.ids.olderUntil)
	}
}

func (c *Core) forgetOlderIDs(q *queueState) {
	q.space.deleteRange(idKey(q, 0, nil), idKey(q, q.ids.generation, nil))
	c.ageIDs(q)
}

func dedupes(q *queueState, rec record.Record) bool {
	return !rec.Has(record.GeneratedID) && q.config.DedupeWindow > 0
}

func (c *Core) isDuplicate(q *queueState, rec record.Record) bool {
	if !dedupes(q, rec) {
		return false
	}
	_, seen := c.recallID(q, rec.RawID())
	return seen
}

func (c *Core) acceptDuplicate(q *queueState, e *Entry, owed *selectorState) {
	e.Outcome = Duplicate
	q.duplicates++
	c.touchQueue(q)
	if owed != nil {
		c.charge(owed, true)
	}
}

// noteEntry uses up the id of a message that was accepted.
func (c *Core) noteEntry(q *queueState, e *Entry) {
	if dedupes(q, e.Record) {
		c.noteID(q, e.Record.RawID(), nil, q.config.DedupeWindow)
	}
}

// A batch with a key is noted among the ids, under one that no publisher can
// give, with a byte for each entry: its Outcome and these bits.
const (
	noteUnpaid  = 0x40
	noteNowhere = 0x80
	// leastBatchWindow covers a client's retries, however short the queue's window is.
	leastBatchWindow = 2 * time.Minute
)

func batchID(p *Publish) []byte { return append([]byte{0}, p.Options.Key[:]...) }

// noteBatch records what has become of a batch with a key, if it has moved on since start.
func (c *Core) noteBatch(p *Publish, q *queueState, start int) {
	if p.Options.Key == [16]byte{} || p.next == start {
		return
	}
	note := make([]byte, len(p.Entries))
	anyKept := false
	for i, e := range p.Entries {
		note[i], anyKept = byte(e.Outcome), anyKept || e.Outcome != Refused
		if e.unpaid {
			note[i] |= noteUnpaid
		}
		if errors.Is(e.Err, queue.ErrNoQueue) {
			note[i] |= noteNowhere
		}
	}
	if q = cmp.Or(q, c.deadLetter); anyKept {
		c.noteID(q, batchID(p), note, max(q.config.DedupeWindow, leastBatchWindow))
	}
}

// keepNote renews the note of a batch that waits, since it may be sent again however long it has waited.
func (c *Core) keepNote(p *Publish) {
	if q := c.addressee(p.Queue); !p.begun {
		c.recallBatch(p, q)
		c.noteBatch(p, q, -1)
	}
	p.renewal.fire = func() {
		if p.begun {
			c.noteBatch(p, c.addressee(p.Queue), -1)
		}
		c.keepNote(p)
	}
	c.setAlarm(&p.renewal, c.now+int64(leastBatchWindow/4))
}

// recallBatch gives the entries that an earlier send of the same batch stored their outcomes.
func (c *Core) recallBatch(p *Publish, q *queueState) {
	if p.Options.Key == [16]byte{} {
		return
	}
	note, seen := c.recallID(cmp.Or(q, c.deadLetter), batchID(p))
	if !seen || len(note) != len(p.Entries) {
		return
	}
	for i, b := range note {
		e := &p.Entries[i]
		switch e.Outcome = Outcome(b&^(noteUnpaid|noteNowhere)) % outcomeCount; {
		case e.Outcome == Refused:
		case b&noteNowhere != 0:
			e.Err = c.errNowhere(p.Queue, true)
		case b&noteUnpaid != 0:
			e.unpaid = true
			e.Err = queue.ErrUnavailable.Withf("the message is stored, but the wait for its payment was cut off, so that is not known")
		}
	}
}
