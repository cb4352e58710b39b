package core

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"slices"
)

// A journal is a KV in front of the store, for commits that touch many queues
// or selectors. A key costs the store far more than its bytes do, so such a
// commit writes its books and small pages as one entry of the journal. Most
// are overwritten or deleted soon after, and never get keys of their own. The
// rest get them when the journal is folded into the store.
type journal struct {
	KV
	// held is the writes that the entries add up to, by queue or selector.
	held      map[uint64]*heldWrites
	gathering bool   // writes go to the journal if they can
	entry     []byte // of the next commit
	// The stored entries are numbered from first up to next.
	first, next uint64
	bytes       int
}

type heldWrites []heldWrite

type heldWrite struct {
	number  uint64
	value   []byte
	kind    byte
	deleted bool
	// covers is set if the store may have the key, so that a delete must reach it.
	covers bool
}

// The operations in an entry. Each is followed by the key's kind and numbers, and a set by its value.
const (
	journalSet = iota
	journalDelete
	journalForget // the store has the key's latest write
)

const (
	defaultJournalFrom  = 64
	defaultJournalBytes = 16 << 20
	mostJournalEntries  = 1024
	mostHeldValueBytes  = 1 << 10
	mostHeldWrites      = 64 // of one queue
)

// journaled returns how many numbers the keys of a kind have, or 0 if they never go to the journal.
func journaled(kind byte) int {
	switch kind {
	case keyQueueBooks, keySelectorBooks:
		return 1
	case keyBlock, keyLoanMark, keyPage:
		return 2
	}
	return 0
}

func splitKey(key []byte) (id, number uint64) {
	if journaled(key[0]) == 2 {
		number = keyNumber(key, 1)
	}
	return keyNumber(key, 0), number
}

func (w *heldWrite) key(id uint64) []byte {
	return makeKey(w.kind, []uint64{id, w.number}[:journaled(w.kind)]...)
}

func (ws *heldWrites) find(kind byte, number uint64) int {
	if ws == nil {
		return -1
	}
	return slices.IndexFunc(*ws, func(w heldWrite) bool { return w.kind == kind && w.number == number })
}

// openJournal reads the stored entries, and writes nothing.
func openJournal(kv KV) *journal {
	j := &journal{KV: kv, held: map[uint64]*heldWrites{}}
	must(kv.Scan([]byte{keyJournal}, []byte{keyJournal + 1}, func(key, value []byte) bool {
		if number := keyNumber(key, 0); j.bytes == 0 {
			j.first, j.next = number, number
		} else if number != j.next {
			damaged("entry %d of the journal is missing", j.next)
		}
		j.next, j.bytes = j.next+1, j.bytes+len(value)
		for entry := fields(value); len(entry) > 0; {
			op, kind, id, number := entry.uint(), byte(entry.uint()), entry.uint(), entry.uint()
			if op > journalForget || journaled(kind) == 0 {
				damaged("the journal has an unknown operation")
			}
			var value []byte
			if op == journalSet {
				value = entry.bytes()
			}
			j.apply(op, kind, id, number, value)
		}
		return true
	}))
	return j
}

func (j *journal) apply(op uint64, kind byte, id, number uint64, value []byte) {
	ws := j.held[id]
	if ws == nil {
		ws = new(heldWrites)
		j.held[id] = ws
	}
	i := ws.find(kind, number)
	if i < 0 {
		// A block or a mark is set only where there is none.
		isNew := op == journalSet && (kind == keyBlock || kind == keyLoanMark)
		i, *ws = len(*ws), append(*ws, heldWrite{kind: kind, number: number, covers: !isNew})
	}
	w := &(*ws)[i]
	w.value, w.deleted = append(w.value[:0], value...), op == journalDelete
	if op == journalForget || w.deleted && !w.covers {
		if *ws = slices.Delete(*ws, i, i+1); len(*ws) == 0 {
			delete(j.held, id)
		}
	}
}

// takes puts a write in the journal, or else makes way for it to go to the store.
func (j *journal) takes(op uint64, key, value []byte) bool {
	if !j.gathering && len(j.held) == 0 || journaled(key[0]) == 0 {
		return false
	}
	id, number := splitKey(key)
	ws := j.held[id]
	if !j.gathering || len(value) > mostHeldValueBytes || ws != nil && len(*ws) >= mostHeldWrites {
		if ws.find(key[0], number) < 0 {
			return false
		}
		op, value = journalForget, nil
	}
	j.entry = binary.AppendUvarint(binary.AppendUvarint(append(j.entry, byte(op), key[0]), id), number)
	if op == journalSet {
		j.entry = append(binary.AppendUvarint(j.entry, uint64(len(value))), value...)
	}
	j.apply(op, key[0], id, number, value)
	return op != journalForget
}

func (j *journal) Set(key, value []byte) error {
	if j.takes(journalSet, key, value) {
		return nil
	}
	return j.KV.Set(key, value)
}

func (j *journal) Delete(key []byte) error {
	if j.takes(journalDelete, key, nil) {
		return nil
	}
	return j.KV.Delete(key)
}

func (j *journal) Get(key []byte) ([]byte, error) {
	if len(j.held) > 0 && journaled(key[0]) > 0 {
		id, number := splitKey(key)
		if i := j.held[id].find(key[0], number); i >= 0 {
			if w := (*j.held[id])[i]; !w.deleted {
				return append([]byte{}, w.value...), nil
			}
			return nil, nil
		}
	}
	return j.KV.Get(key)
}

type keyedWrite struct {
	key []byte
	heldWrite
}

// within returns the held writes in [from, to) in order.
func (j *journal) within(from, to []byte) (found []keyedWrite) {
	add := func(id uint64, ws *heldWrites) {
		for _, w := range *ws {
			if key := w.key(id); bytes.Compare(from, key) <= 0 && bytes.Compare(key, to) < 0 {
				found = append(found, keyedWrite{key, w})
			}
		}
	}
	if len(from) <= 1 {
		for id, ws := range j.held {
			add(id, ws)
		}
	} else if id := keyNumber(from, 0); j.held[id] != nil {
		add(id, j.held[id])
	}
	slices.SortFunc(found, func(a, b keyedWrite) int { return bytes.Compare(a.key, b.key) })
	return found
}

// Scan reads a whole kind, or within one queue's keys of a kind.
func (j *journal) Scan(from, to []byte, f func(key, value []byte) bool) error {
	if len(j.held) == 0 || journaled(from[0]) == 0 {
		return j.KV.Scan(from, to, f)
	}
	held, more := j.within(from, to), true
	heldUpTo := func(key []byte) (hasKey bool) {
		for ; more && len(held) > 0 && bytes.Compare(held[0].key, key) <= 0; held = held[1:] {
			hasKey, more = bytes.Equal(held[0].key, key), held[0].deleted || f(held[0].key, held[0].value)
		}
		return hasKey
	}
	err := j.KV.Scan(from, to, func(key, value []byte) bool {
		if !heldUpTo(key) && more {
			more = f(key, value)
		}
		return more
	})
	if err == nil {
		heldUpTo(to)
	}
	return err
}

// commit stores the next entry, or folds the journal once it has reached mostBytes.
func (j *journal) commit(mostBytes int) {
	j.gathering = false
	if len(j.entry) == 0 {
		return
	}
	if j.bytes += len(j.entry); j.bytes < cmp.Or(mostBytes, defaultJournalBytes) && j.next-j.first < mostJournalEntries && len(j.held) > 0 {
		must(j.KV.Set(makeKey(keyJournal, j.next), j.entry))
		j.next++
	} else {
		j.fold()
	}
	j.entry = j.entry[:0]
}

func (j *journal) fold() {
	for _, w := range j.within(nil, []byte{0xff}) {
		if w.deleted {
			must(j.KV.Delete(w.key))
		} else {
			must(j.KV.Set(w.key, w.value))
		}
	}
	for ; j.first < j.next; j.first++ {
		must(j.KV.Delete(makeKey(keyJournal, j.first)))
	}
	j.held, j.bytes = map[uint64]*heldWrites{}, 0
}
