package core

import (
	"errors"
	"fmt"

	"github.com/queuegraph/qengine/credit"
	"github.com/queuegraph/qengine/internal/record"
)

// auditCacheBytes bounds the pages that an audit keeps in memory.
const auditCacheBytes = 16 << 20

// Audit recounts the books from snapshots of both KVs, taken after a Flush that
// followed Book. It shares nothing with the running core. It gives up when stop returns an error.
func Audit(durable, volatile Reader, stop func() error) (credit.Audit, error) {
	a := auditor{loans: map[*selectorState]int64{}, shares: map[blobName]int64{}}
	a.report.Problems = []string{}
	var stopped error
	if err := Guard(func() {
		a.c = load(readOnly{durable}, readOnly{volatile}, Options{})
		a.c.volatile.sharesBlobs = true
		stopped = a.run(stop)
	}); err != nil {
		return credit.Audit{}, err
	}
	return a.report, stopped
}

type auditor struct {
	c      *Core
	report credit.Audit
	loans  map[*selectorState]int64
	shares map[blobName]int64 // of the blobs that are shared
	held   int64
}

type blobName struct {
	home *space
	blob uint64
}

func (a *auditor) run(stop func() error) error {
	c := a.c
	for _, q := range inOrder(c.queuesByID) {
		var found queueBooks
		// The lanes' heads are not trusted: the keys are read from the start.
		for next, more := uint64(0), true; more; next++ {
			more = false
			q.space.scan(makeKey(keyPage, q.id, next), makeKey(keyPage, q.id+1), func(key, _ []byte) bool {
				next, more = keyNumber(key, 1), true
				return false
			})
			if err := stop(); err != nil {
				return err
			}
			if more {
				c.page(q, next).each(func(r ref) { a.countSlot(&found, r) })
				c.shrinkReadCache(auditCacheBytes)
			}
		}
		a.checkQueue(q, &found)
	}
	for _, s := range inOrder(c.lenders) {
		a.report.CheckAccount(s.Config.Name, s.account, a.loans[s])
	}
	for name, found := range a.shares {
		if stored := name.home.storedShares(name.blob); stored != found {
			a.report.Reportf("body %d is shared by %d messages, and the books say %d", name.blob, found, stored)
		}
	}
	a.report.CheckTotals(c.totals, a.held)
	return nil
}

func (a *auditor) countSlot(found *queueBooks, r ref) {
	q := r.queue()
	found.tally(r.slot, 1)
	found.lanes[r.pos.lane()].count++
	if r.state == lent {
		a.loans[r.to]++
	}
	if r.via != nil && !r.has(borrowed) {
		a.loans[r.via]++
	}
	if problem := a.checkSlot(r); problem != "" {
		a.report.Reportf("queue %s, position %d: %s", q.Name, r.pos.public(), problem)
	}
}

func (a *auditor) checkSlot(r ref) (problem string) {
	c, q, e := a.c, r.queue(), r.extra()
	if l := q.lanes[r.pos.lane()]; r.pos < l.head || r.pos >= l.tail {
		return "it lies outside its log"
	}
	if r.lentToQueue() {
		if down, ok := c.find(r.to.target, position(r.onward)); !ok || down.via != r.to || down.from != r.pos {
			return fmt.Sprintf("it is lent by %s, but is not in %s", r.to.Config.Name, r.to.target.Name)
		}
	}
	if e.next != 0 {
		if next, ok := c.find(q, e.next); !ok || next.extra().prev != r.pos {
			return "the next message of its group is missing"
		}
	}
	if r.state == blocked && e.prev == 0 {
		return "it waits for its group, and is the first of it"
	}
	if r.has(borrowed) {
		if up, ok := c.find(r.via.source, r.from); !ok || up.to != r.via || position(up.onward) != r.pos {
			return fmt.Sprintf("it is borrowed through %s, but %s has not lent it", r.via.Config.Name, r.via.source.Name)
		}
		return ""
	}
	if c.loadData(r.page); r.segment().offsets[r.pos.index()%segmentSlots] == 0 {
		return "its record is missing"
	}
	if rec := c.ownRecord(r); rec.Has(record.InBlob) {
		if q.space.get(makeKey(keyBlob, rec.Blob())) == nil {
			return "its body is missing"
		}
		if q.space.storedShares(rec.Blob()) > 1 {
			a.shares[blobName{q.space, rec.Blob()}]++
		}
	}
	return ""
}

func (a *auditor) checkQueue(q *queueState, found *queueBooks) {
	a.report.Queues++
	a.held += found.own()
	compare := func(what string, books, store int64) {
		if books != store {
			a.report.Reportf("queue %s: the books say %d %s, and the store holds %d", q.Name, books, what, store)
		}
	}
	compare("messages", q.count, found.count)
	compare("bytes", q.bytes, found.bytes)
	compare("borrowed", q.borrowed, found.borrowed)
	for s := ready; s < stateCount; s++ {
		compare(string(publicStates[s]), q.states[s], found.states[s])
	}
	for i := range q.lanes {
		compare(fmt.Sprintf("in log %d", i), q.lanes[i].count, found.lanes[i].count)
	}
}

type readOnly struct{ Reader }

var errReadOnly = errors.New("an audit tried to write")

func (readOnly) Set(_, _ []byte) error         { return errReadOnly }
func (readOnly) Delete([]byte) error           { return errReadOnly }
func (readOnly) DeleteRange(_, _ []byte) error { return errReadOnly }
