package layout

import (
	"math"
	"slices"
)

const (
	roughSweeps = 8
	fineSweeps  = 24
	mostRowGap  = 160
)

// place gives each vertex its coordinates, and the part its size.
func (p *part) place() {
	for turn := range roughSweeps {
		p.sweep(turn, settle)
	}
	for turn := range fineSweeps {
		p.sweep(turn, func(row []*vertex, near func(*vertex) []tie) {
			settle(row, func(v *vertex) []tie { return slices.Concat(near(v), v.above, v.below) })
		})
	}
	p.straighten()
	left, right := math.Inf(1), math.Inf(-1)
	for _, v := range slices.Concat(p.rows...) {
		left, right = min(left, v.x-v.Width/2), max(right, v.x+v.Width/2)
	}
	p.Width, p.heights = right-left, make([]float64, len(p.rows))
	for r, row := range p.rows {
		var sideways float64
		for _, v := range row {
			p.heights[r] = max(p.heights[r], v.Height)
			for _, t := range v.above {
				sideways = max(sideways, math.Abs(v.x-left-t.to.x))
			}
		}
		if p.Height > 0 {
			p.Height += min(rowGap+math.Floor(sideways/14), mostRowGap)
		}
		for _, v := range row {
			v.x, v.y = v.x-left, p.Height+p.heights[r]/2
		}
		p.Height += p.heights[r]
	}
}

// settle moves a row's vertices as near to their ties as they get without
// overlapping. Those that press on each other move as one run.
func settle(row []*vertex, ties func(*vertex) []tie) {
	type run struct {
		first       int
		sum, weight float64
	}
	var runs []run
	offsets := make([]float64, len(row)) // from the first vertex, if the row were closed up
	for i, v := range row {
		if i > 0 {
			offsets[i] = offsets[i-1] + spacing(row[i-1], v)
		}
		x, weight := pull(v, ties(v))
		last := run{i, (x - offsets[i]) * weight, weight}
		for len(runs) > 0 {
			before := runs[len(runs)-1]
			if before.sum/before.weight < last.sum/last.weight {
				break
			}
			last, runs = run{before.first, before.sum + last.sum, before.weight + last.weight}, runs[:len(runs)-1]
		}
		runs = append(runs, last)
	}
	end := len(row)
	for _, r := range slices.Backward(runs) {
		for i := r.first; i < end; i++ {
			row[i].x = r.sum/r.weight + offsets[i]
		}
		end = r.first
	}
}

func spacing(a, b *vertex) float64 {
	if a.bend && b.bend {
		return boxGap / 2
	}
	return (a.Width+b.Width)/2 + boxGap
}

// pull returns the weighted median of the ties, which unlike their mean makes some arrow straight.
func pull(v *vertex, ties []tie) (x, weight float64) {
	if len(ties) == 0 {
		return v.x, 0.01
	}
	ties = slices.Clone(ties)
	sortByKey(ties, func(t tie) float64 { return t.to.x })
	for _, t := range ties {
		weight += t.weight
	}
	var passed float64
	for i, t := range ties[:len(ties)-1] {
		if passed += t.weight; passed == weight/2 {
			return (t.to.x + ties[i+1].to.x) / 2, weight
		} else if passed > weight/2 {
			return t.to.x, weight
		}
	}
	return ties[len(ties)-1].to.x, weight
}
