package core

import (
	"bytes"
	"encoding/binary"
	"math/bits"
	"unsafe"

	"github.com/queuegraph/qengine/internal/record"
)

// segmentSlots is how many slots are allocated at once, so that a nearly empty page is small.
const segmentSlots = 32

type segment struct {
	extras *[segmentSlots]extra
	slots  [segmentSlots]slot
	// offsets are those of the records' lengths in the page's data. 0 is none.
	offsets [segmentSlots]uint32
}

func (s *segment) extraAt(index int) *extra {
	if s.extras == nil {
		s.extras = new([segmentSlots]extra)
	}
	return &s.extras[index%segmentSlots]
}

// A page is 256 consecutive positions of a lane. In the store it is one key for
// the slots, which is rewritten, and one block for each commit that added
// records, which is not.
type page struct {
	queue    *queueState
	number   uint64
	segments [pageSlots / segmentSlots]*segment

	// data holds the records, each after its slot's index and its length. It is
	// only appended to, since deliveries point into it.
	data    []byte
	hasData bool
	flushed int // data up to here needs no writing

	// What the store holds of this page.
	stored  bool
	marked  bool                   // a keyLoanMark
	timer   int64                  // the time in its keyTimer, or 0
	blocks  [pageSlots / 64]uint64 // a bit for the first index of each block
	records int                    // in those blocks, settled ones too

	dirty, used bool
	thin        bool // it is in line to be rewritten
	charged     int64
	seat        seat[*page]
}

func (c *Core) segmentFor(p *page, index int) *segment {
	seg := &p.segments[index/segmentSlots]
	if *seg == nil {
		*seg = c.spares.newSegment()
	}
	return *seg
}

// each calls f for every slot in use.
func (p *page) each(f func(ref)) {
	for i, seg := range p.segments {
		if seg == nil {
			continue
		}
		for j := range seg.slots {
			if s := &seg.slots[j]; s.state != gone {
				f(ref{s, p, pageStart(p.number) + position(i*segmentSlots+j)})
			}
		}
	}
}

func (p *page) memory() int64 {
	size := int(unsafe.Sizeof(*p)) + cap(p.data)
	for _, seg := range p.segments {
		if seg != nil {
			size += int(unsafe.Sizeof(*seg))
			if seg.extras != nil {
				size += int(unsafe.Sizeof(*seg.extras))
			}
		}
	}
	return int64(size)
}

func (p *page) blockKey(index int) []byte {
	return p.queue.space.keyOf(keyBlock, p.queue.id, uint64(pageStart(p.number))+uint64(index))
}

func (p *page) eachBlock(f func(index int)) {
	for word, set := range p.blocks {
		for ; set != 0; set &= set - 1 {
			f(word*64 + bits.TrailingZeros64(set))
		}
	}
}

// busyLane is how many messages in one commit make a lane busy.
const busyLane = 8

// putRecord gives a new slot its record.
func (c *Core) putRecord(r ref, rec record.Record) {
	p := r.page
	c.loadData(p)
	if need := len(rec) + 1 + binary.MaxVarintLen32; cap(p.data)-len(p.data) < need {
		// A busy lane is likely to fill the page with records like this one.
		if l := &p.queue.lanes[r.pos.lane()]; l.tail-l.flushed > busyLane {
			need *= pageSlots - r.pos.index()
		}
		grown := append(c.spares.newData(len(p.data)+max(need, len(p.data)/2)), p.data...)
		c.spend(p)
		p.data = grown
	}
	p.appendRecord(r, rec)
}

func (p *page) appendRecord(r ref, rec record.Record) {
	p.data = append(p.data, byte(r.pos.index()))
	r.segment().offsets[r.pos.index()%segmentSlots] = uint32(len(p.data))
	p.data = append(binary.AppendUvarint(p.data, uint64(len(rec))), rec...)
}

// ownRecord returns the record of a slot that is not borrowed.
func (c *Core) ownRecord(r ref) record.Record {
	c.loadData(r.page)
	offset := r.segment().offsets[r.pos.index()%segmentSlots]
	if offset == 0 {
		damaged("queue %s has lost the body at position %d", r.queue().Name, r.pos.public())
	}
	rec, _ := cutRecord(r.page.data[offset:])
	return rec
}

func cutRecord(data []byte) (rec record.Record, rest []byte) {
	size, n := binary.Uvarint(data)
	if n <= 0 || size > uint64(len(data)-n) {
		must(record.ErrDamaged)
	}
	end := n + int(size)
	return data[n:end:end], data[end:]
}

func (c *Core) loadData(p *page) {
	if !p.hasData {
		c.readBlocks(p)
	}
}

func (c *Core) readBlocks(p *page) {
	p.hasData = true
	if p.records == 0 {
		return
	}
	p.queue.space.scan(bytes.Clone(p.blockKey(0)), p.blockKey(pageSlots), func(_, block []byte) bool {
		if p.data == nil { // the records of a page are mostly alike
			p.data = c.spares.newData(len(block) * p.records / max(1, recordsIn(block)))
		}
		p.data = append(p.data, block...)
		return true
	})
	p.flushed = len(p.data)
	for rest := p.data; len(rest) > 0; {
		index := int(rest[0])
		if seg := p.segments[index/segmentSlots]; seg != nil {
			seg.offsets[index%segmentSlots] = uint32(len(p.data) - len(rest) + 1)
		}
		var rec record.Record
		rec, rest = cutRecord(rest[1:])
		must(rec.Check())
	}
	c.cache.charge(p)
}

// writeBlock stores the records added since the last flush, unless all are settled already.
func (p *page) writeBlock() {
	block := p.data[p.flushed:]
	p.flushed = len(p.data)
	count, wanted := 0, false
	for rest := block; len(rest) > 0; count++ {
		index := int(rest[0])
		wanted = wanted || p.segments[index/segmentSlots].slots[index%segmentSlots].state != gone
		_, rest = cutRecord(rest[1:])
	}
	if wanted {
		p.queue.space.set(p.blockKey(int(block[0])), block)
		p.blocks[block[0]/64] |= 1 << (block[0] % 64)
		p.records += count
	}
}

func recordsIn(block []byte) (n int) {
	for ; len(block) > 0; n++ {
		_, block = cutRecord(block[1:])
	}
	return n
}

func (c *Core) deleteBlocks(p *page) {
	p.eachBlock(func(index int) { p.queue.space.delete(p.blockKey(index)) })
	p.blocks, p.records = [len(p.blocks)]uint64{}, 0
	c.spend(p)
	p.flushed, p.hasData = 0, true
}
