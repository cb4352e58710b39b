package layout

import (
	"cmp"
	"math"
	"slices"
)

const (
	partGap = 44  // between parts that are not connected
	aspect  = 1.1 // of the whole, as far as its parts allow
	// mostTucked is the number of parts up to which one may share the space of the tallest.
	mostTucked = 8
)

// pack moves the parts onto shelves, tallest first, and returns the size of the whole.
func pack(parts []*part) (whole Size) {
	slices.SortStableFunc(parts, func(a, b *part) int { return cmp.Compare(b.Height, a.Height) })
	if len(parts) > 1 && len(parts) <= mostTucked {
		parts = append(parts[:1], slices.DeleteFunc(parts[1:], parts[0].tuck)...)
	}
	var area, widest float64
	for _, p := range parts {
		area, widest = area+(p.Width+partGap)*(p.Height+partGap), max(widest, p.Width)
	}
	shelf := max(widest, math.Sqrt(area*aspect))
	var x, y float64
	for _, p := range parts {
		if x > 0 && x+p.Width > shelf {
			x, y = 0, whole.Height+partGap
		}
		p.move(x, y)
		whole = Size{max(whole.Width, math.Ceil(x+p.Width)), max(whole.Height, math.Ceil(y+p.Height))}
		x += p.Width + partGap
	}
	return whole
}

func (p *part) move(x, y float64) {
	for _, v := range slices.Concat(p.rows...) {
		v.x, v.y = v.x+x, v.y+y
	}
}

// tuck takes a small part into an empty corner, and reports whether there was one.
func (p *part) tuck(small *part) bool {
	right, bottom := p.Width-small.Width, p.Height-small.Height
	for _, corner := range []Point{{right, bottom}, {0, bottom}, {right, 0}, {0, 0}} {
		if right >= 0 && p.isEmptyAt(corner, small.Size) {
			small.move(corner[0], corner[1])
			p.rows = append(p.rows, small.rows...)
			return true
		}
	}
	return false
}

// isEmptyAt reports whether no box or arrow comes near a rectangle.
func (p *part) isEmptyAt(corner Point, s Size) bool {
	touches := func(a, b *vertex, width, height float64) bool {
		return min(a.x, b.x)-width/2-boxGap < corner[0]+s.Width && max(a.x, b.x)+width/2+boxGap > corner[0] &&
			min(a.y, b.y)-height/2-boxGap < corner[1]+s.Height && max(a.y, b.y)+height/2+boxGap > corner[1]
	}
	return !slices.ContainsFunc(slices.Concat(p.rows...), func(v *vertex) bool {
		return touches(v, v, v.Width, v.Height) ||
			slices.ContainsFunc(v.below, func(t tie) bool { return touches(v, t.to, max(v.Width, t.to.Width), 0) })
	})
}
