// Package layout places a directed graph in rows, with its arrows pointing down
// wherever cycles allow. It takes the four steps of Graphviz's dot: give each
// box a row, order each row for few crossings, place the rows against each
// other, and route the arrows. The same graph always gets the same layout, and
// the work is a fixed number of sweeps over a bounded number of points.
package layout

import (
	"cmp"
	"math"
	"slices"
)

const (
	rowGap = 22 // at least; more where arrows go far sideways
	boxGap = 22 // between neighbours in a row
	// mostBends bounds the points that lead long arrows around boxes. Further arrows go straight.
	mostBends = 40_000
)

// A Size is that of a box.
type Size struct{ Width, Height float64 }

// An Arrow joins two different boxes, by their indexes.
type Arrow struct {
	From, To int
	// Weight says how much it matters that the arrow is straight. It is positive.
	Weight float64
}

// A Point is x and y, from the top left.
type Point [2]float64

// A Layout has a centre for each box and a route for each arrow, in their order.
type Layout struct {
	Size
	Centres []Point
	// Routes run from the border of one box to that of the other, and are meant
	// to be drawn as curves that are vertical at each point.
	Routes [][]Point
}

// A vertex is a box, or a bend: where a long arrow passes a row.
type vertex struct {
	Size
	above, below []tie
	row, place   int
	x, y         float64
	bend         bool
}

type tie struct {
	to     *vertex
	weight float64
}

// A part is a connected piece of the graph.
type part struct {
	Size
	rows    [][]*vertex
	heights []float64 // of the rows
}

// Arrange lays out a graph.
func Arrange(boxes []Size, arrows []Arrow) Layout {
	vertices := make([]*vertex, len(boxes))
	for i, row := range assignRows(len(boxes), arrows) {
		vertices[i] = &vertex{Size: boxes[i], row: row}
	}
	chains := connect(vertices, arrows)
	parts := split(vertices)
	rowHeights := map[*vertex]float64{}
	for _, p := range parts {
		p.order()
		p.place()
		for r, row := range p.rows {
			for _, v := range row {
				rowHeights[v] = p.heights[r]
			}
		}
	}
	l := Layout{Size: pack(parts), Routes: route(chains, rowHeights)}
	for _, v := range vertices {
		l.Centres = append(l.Centres, point(v.x, v.y))
	}
	return l
}

func point(x, y float64) Point { return Point{math.Round(x), math.Round(y)} }

// connect ties the vertices together row by row, and returns those that each arrow passes.
func connect(vertices []*vertex, arrows []Arrow) [][]*vertex {
	chains, bends := make([][]*vertex, len(arrows)), 0
	for i, a := range arrows {
		top, bottom := vertices[a.From], vertices[a.To]
		upward := top.row > bottom.row
		if upward {
			top, bottom = bottom, top
		}
		chain := []*vertex{top}
		if need := bottom.row - top.row - 1; bends+need <= mostBends {
			bends += need
			for row := top.row + 1; row < bottom.row; row++ {
				chain = append(chain, &vertex{row: row, bend: true})
			}
		}
		chain = append(chain, bottom)
		for j, lower := range chain[1:] {
			upper, weight := chain[j], a.Weight
			if upper.bend && lower.bend {
				weight *= 4
			}
			upper.below, lower.above = append(upper.below, tie{lower, weight}), append(lower.above, tie{upper, weight})
		}
		if chains[i] = chain; upward {
			slices.Reverse(chain)
		}
	}
	return chains
}

// split finds the parts. It fills their rows depth first, in which order a tree has no crossings.
func split(vertices []*vertex) []*part {
	var parts []*part
	seen := map[*vertex]bool{}
	var visit func(p *part, v *vertex)
	visit = func(p *part, v *vertex) {
		if seen[v] {
			return
		}
		seen[v] = true
		for len(p.rows) <= v.row {
			p.rows = append(p.rows, nil)
		}
		v.place, p.rows[v.row] = len(p.rows[v.row]), append(p.rows[v.row], v)
		for _, t := range slices.Concat(v.below, v.above) {
			visit(p, t.to)
		}
	}
	for _, v := range slices.SortedStableFunc(slices.Values(vertices), func(a, b *vertex) int { return cmp.Compare(a.row, b.row) }) {
		if !seen[v] {
			p := &part{}
			visit(p, v)
			parts = append(parts, p)
		}
	}
	return parts
}
