package core

import (
	"slices"
	"sort"
)

// A loan is one delivery in a consumer's hand.
type loan struct {
	tag      uint64
	pos      position // 0 once it has left the hand
	lentAt   int64
	deadline int64 // 0: none
	size     uint32
	// accompanied is set when a neighbour's lease ended with the consumer seemingly dead.
	accompanied bool
}

// A hand is a consumer's loans in the order of their tags. Loans mostly leave
// from the front, and those that leave elsewhere are holes until half are.
type hand struct {
	loans []loan
	head  int // loans before it have left
	count int
	bytes int64
}

func (h *hand) add(l loan) {
	if len(h.loans) == cap(h.loans) && h.count <= len(h.loans)/2 {
		h.loans, h.head = slices.DeleteFunc(h.loans, func(l loan) bool { return l.pos == 0 }), 0
	}
	h.loans = append(h.loans, l)
	h.count++
	h.bytes += int64(l.size)
}

// find returns the loan with tag, or nil. The pointer is good until the next add.
func (h *hand) find(tag uint64) *loan {
	if h.count == 0 {
		return nil
	}
	last := len(h.loans) - 1
	i := last - int(min(h.loans[last].tag-tag, uint64(last)))
	if h.loans[i].tag != tag {
		i = sort.Search(last, func(i int) bool { return h.loans[i].tag >= tag })
	}
	if l := &h.loans[i]; l.tag == tag && l.pos != 0 {
		return l
	}
	return nil
}

// first returns the oldest loan of a hand that is not empty.
func (h *hand) first() *loan {
	for h.loans[h.head].pos == 0 {
		h.head++
	}
	return &h.loans[h.head]
}

func (h *hand) remove(l *loan) {
	l.pos = 0
	h.bytes -= int64(l.size)
	if h.count--; h.count == 0 {
		h.loans, h.head = h.loans[:0], 0
	}
}

// each calls f for every loan, oldest first. f may remove loans, but not add any.
func (h *hand) each(f func(*loan)) {
	loans := h.loans[h.head:]
	for i := range loans {
		if loans[i].pos != 0 {
			f(&loans[i])
		}
	}
}

// lapses remembers deliveries that left a hand unpaid, so that a late ack can
// be told from a repeated one.
type lapses struct {
	byTag map[uint64]lapse
	order []uint64
	// forgottenBelow bounds what is known: an ack of a lower tag is stale.
	forgottenBelow uint64
}

type lapse struct {
	pos   position // 0 if no late ack can succeed
	lends uint16
}

// add remembers a lapse, and forgets the oldest beyond most.
func (ls *lapses) add(tag uint64, l lapse, most int) {
	if ls.byTag == nil {
		ls.byTag = map[uint64]lapse{}
	}
	ls.byTag[tag], ls.order = l, append(ls.order, tag)
	for len(ls.order) > most {
		oldest := ls.order[0]
		delete(ls.byTag, oldest)
		ls.order, ls.forgottenBelow = ls.order[1:], max(ls.forgottenBelow, oldest+1)
	}
}
