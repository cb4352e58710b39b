package core

// spares is memory that a busy queue is about to need again. Reusing it keeps
// the routing goroutine clear of the allocator and the collector.
type spares struct {
	deliveries [][]Delivery
	segments   []*segment
	data       [][]byte
	dataBytes  int
}

// Bounds on the spares. What is beyond them goes to the collector.
const (
	mostSpareLists     = 16
	mostSpareSegments  = 1024
	mostSpareDataBytes = 8 << 20
	leastSpareData     = 8 << 10
)

func pop[T any](stack *[]T) (top T) {
	if last := len(*stack) - 1; last >= 0 {
		top, (*stack)[last] = (*stack)[last], top
		*stack = (*stack)[:last]
	}
	return top
}

// Recycle takes back the memory of effects that have been released, as all earlier ones must be.
func (c *Core) Recycle(released Effects) {
	s := &c.spares
	for _, box := range released.Outboxes {
		if len(s.deliveries) < mostSpareLists && cap(box.Deliveries) > 1 {
			clear(box.Deliveries)
			s.deliveries = append(s.deliveries, box.Deliveries[:0])
		}
	}
	for _, data := range released.spent {
		if s.dataBytes+cap(data) <= mostSpareDataBytes {
			s.data, s.dataBytes = append(s.data, data[:0]), s.dataBytes+cap(data)
		}
	}
}

// spend gives up a page's data. Deliveries may point into it until the next Flush's effects are released.
func (c *Core) spend(p *page) {
	if cap(p.data) >= leastSpareData {
		c.effects.spent = append(c.effects.spent, p.data)
	}
	p.data = nil
}

// newData returns an empty buffer with room for size bytes, and not much more.
func (s *spares) newData(size int) []byte {
	if size >= leastSpareData {
		data := pop(&s.data)
		if s.dataBytes -= cap(data); cap(data) >= size && cap(data) <= 2*size {
			return data
		}
		size += size / 16 // so that it fits the next page, whose records differ a little
	}
	return make([]byte, 0, size)
}

func (s *spares) newSegment() *segment {
	if seg := pop(&s.segments); seg != nil {
		*seg = segment{}
		return seg
	}
	return new(segment)
}

// keep takes segments out of their page. It is for Flush alone, after which no ref is used.
func (s *spares) keep(segments []*segment) {
	for _, seg := range segments {
		if seg != nil && len(s.segments) < mostSpareSegments {
			s.segments = append(s.segments, seg)
		}
	}
	clear(segments)
}
