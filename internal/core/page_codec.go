package core

import "encoding/binary"

// The slots of a page are stored as differences. Each slot is predicted from
// the one before: the same, with its positions and tag one higher. The value is
// the page's blocks and record count, then for each miss the number of hits
// before it, a mask of the fields that differ, and those fields. A mask of 0 ends it.
// Messages that travelled together therefore cost a few bytes in all.
const (
	diffState = 1 // the mask's bit for state, flags and reason, which are 0 in a free slot
	wordVia   = 5
)

func (s *slot) predictNext() {
	if s.from != 0 {
		s.from++
	}
	if s.onward != 0 {
		s.onward++
	}
}

func (e *extra) predictNext() {
	if e.prev != 0 {
		e.prev++
	}
	if e.next != 0 {
		e.next++
	}
}

// A pageSummary is what encoding learns about a page on its way.
type pageSummary struct {
	used, own int
	loans     bool
	timer     int64
}

func (sum *pageSummary) noteTimers(s *slot, e *extra) {
	earliest := func(at int64) {
		if at != 0 && (sum.timer == 0 || at < sum.timer) {
			sum.timer = at
		}
	}
	if s.state == delayed || s.state == retrying {
		earliest(e.due)
	}
	if s.state.canExpire() {
		earliest(e.expires)
	}
}

func (p *page) appendHead(buf []byte) []byte {
	for _, word := range p.blocks {
		buf = binary.AppendUvarint(buf, word)
	}
	return binary.AppendUvarint(buf, uint64(p.records))
}

func (p *page) appendSlots(buf []byte) ([]byte, pageSummary) {
	var (
		sum             pageSummary
		want            slot
		wantExtra, none extra
		hits            uint64
		plain           = true // wantExtra is zero
		empty           segment
	)
	for _, seg := range p.segments {
		if seg == nil {
			if want.state == gone {
				hits += segmentSlots
				continue
			}
			seg = &empty
		}
		for i := range seg.slots {
			s, e := &seg.slots[i], &none
			if s.state == gone && want.state == gone {
				hits++
				continue
			}
			if seg.extras != nil {
				e = &seg.extras[i]
				sum.noteTimers(s, e)
			}
			if s.state != gone {
				sum.used++
				if !s.has(borrowed) {
					sum.own++
				}
				sum.loans = sum.loans || s.state == lent || s.has(borrowed)
			}
			if *s == want && (plain && e == &none || *e == wantExtra) {
				hits++
			} else {
				buf = appendDifference(binary.AppendUvarint(buf, hits), s, e, &want, &wantExtra)
				want, wantExtra, hits, plain = *s, *e, 0, *e == none
			}
			want.predictNext()
			if !plain {
				wantExtra.predictNext()
			}
		}
	}
	return append(binary.AppendUvarint(buf, hits), 0), sum
}

func (s *slot) stateWord() uint64  { return uint64(s.state) | uint64(s.flags)<<3 | uint64(s.reason)<<19 }
func (s *slot) countsWord() uint64 { return uint64(s.lends) | uint64(s.attempts)<<16 }

func idOf(s *selectorState) uint64 {
	if s == nil {
		return 0
	}
	return s.id
}

// words lists the fields in the order of the mask's bits.
func words(s *slot, e *extra) [11]uint64 {
	return [...]uint64{
		s.stateWord(), idOf(s.to), s.onward, uint64(s.size), uint64(s.from), idOf(s.via), s.countsWord(),
		uint64(e.due), uint64(e.expires), uint64(e.prev), uint64(e.next),
	}
}

func appendDifference(buf []byte, s *slot, e *extra, want *slot, wantExtra *extra) []byte {
	if s.state == gone {
		return binary.AppendVarint(append(buf, diffState), -int64(want.stateWord()))
	}
	got, predicted := words(s, e), words(want, wantExtra)
	mask := uint64(0)
	for i := range got {
		if got[i] != predicted[i] {
			mask |= 1 << i
		}
	}
	buf = binary.AppendUvarint(buf, mask)
	for i := range got {
		if got[i] != predicted[i] {
			buf = binary.AppendVarint(buf, int64(got[i]-predicted[i]))
		}
	}
	return buf
}

func (c *Core) decodePage(p *page, value fields) {
	for i := range p.blocks {
		p.blocks[i] = value.uint()
	}
	p.records = int(value.uint())
	var (
		sum       pageSummary
		want      slot
		wantExtra extra
		index     int
	)
	put := func() {
		if index >= pageSlots {
			damaged("a page of queue %s has too many slots", p.queue.Name)
		}
		if want.state != gone {
			seg := c.segmentFor(p, index)
			seg.slots[index%segmentSlots] = want
			if wantExtra != (extra{}) {
				*seg.extraAt(index) = wantExtra
				sum.noteTimers(&want, &wantExtra)
			}
			p.marked = p.marked || want.state == lent || want.has(borrowed)
			want.predictNext()
			wantExtra.predictNext()
		}
		index++
	}
	// A producer may be gone, so its id is carried beside the slot.
	var via uint64
	for {
		for range value.uint() {
			put()
		}
		mask := value.uint()
		if mask == 0 {
			break
		}
		w := words(&want, &wantExtra)
		w[wordVia] = via
		for i := range w {
			if mask&(1<<i) != 0 {
				w[i] += uint64(value.int())
			}
		}
		if w[0] == 0 {
			w = [len(w)]uint64{}
		}
		via = w[wordVia]
		want, wantExtra = c.slotFromWords(p.queue, w)
		put()
	}
	if index != pageSlots {
		damaged("a page of queue %s has too few slots", p.queue.Name)
	}
	p.stored, p.timer = true, sum.timer
}

func (c *Core) slotFromWords(q *queueState, w [11]uint64) (slot, extra) {
	s := slot{
		state: state(w[0] & 7), flags: slotFlags(w[0] >> 3), reason: reason(w[0] >> 19),
		to: c.lenders[w[1]], onward: w[2], size: uint32(w[3]), from: position(w[4]), via: c.lenders[w[wordVia]],
		lends: uint16(w[6]), attempts: uint16(w[6] >> 16),
	}
	if s.reason >= reasonCount || s.state == lent && s.to == nil || s.has(borrowed) && (s.via == nil || s.via.source == nil) {
		damaged("a message in queue %s names a selector or a reason that does not exist", q.Name)
	}
	return s, extra{int64(w[7]), int64(w[8]), position(w[9]), position(w[10])}
}
