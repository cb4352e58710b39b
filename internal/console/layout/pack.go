package layout

import (
	"cmp"
	"math"
	"slices"
)

const (
	partGap = 44  // between parts that are not connected
	aspect  = 1.1 // of the whole, as far as its parts allow
)

// pack moves the parts onto shelves, tallest first, and returns the size of the whole.
func pack(parts []*part) (whole Size) {
	parts = slices.SortedStableFunc(slices.Values(parts), func(a, b *part) int { return cmp.Compare(b.Height, a.Height) })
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
		p.corner = Point{x, y}
		whole = Size{max(whole.Width, math.Ceil(x+p.Width)), max(whole.Height, math.Ceil(y+p.Height))}
		x += math.Ceil(p.Width) + partGap
	}
	return whole
}
