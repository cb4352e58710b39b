package layout

import (
	"math"
	"slices"
)

const portGap = 16

// route passes through each row vertically, so that a curve never cuts a box.
func route(chains [][]*vertex, rowHeights map[*vertex]float64) [][]Point {
	ports := assignPorts(chains)
	routes := make([][]Point, len(chains))
	for i, chain := range chains {
		first, last := chain[0], chain[len(chain)-1]
		down := math.Copysign(0.5, last.y-first.y)
		points := []Point{point(ports[i][0], first.y+down*first.Height), point(ports[i][0], first.y+down*rowHeights[first])}
		for _, v := range chain[1 : len(chain)-1] {
			points = append(points, point(v.x, v.y-down*rowHeights[v]), point(v.x, v.y+down*rowHeights[v]))
		}
		points = append(points, point(ports[i][1], last.y-down*rowHeights[last]), point(ports[i][1], last.y-down*last.Height))
		routes[i] = simplify(points)
	}
	return routes
}

// assignPorts returns the x at which each chain starts and ends. Those on one
// side of a box are spread out, in the order of where they lead.
func assignPorts(chains [][]*vertex) [][2]float64 {
	type side struct {
		box *vertex
		top bool
	}
	type port struct {
		x      *float64
		toward *vertex
	}
	xs, sides := make([][2]float64, len(chains)), map[side][]port{}
	for i, chain := range chains {
		for end, pair := range [2][2]*vertex{{chain[0], chain[1]}, {chain[len(chain)-1], chain[len(chain)-2]}} {
			s := side{pair[0], pair[1].row < pair[0].row}
			sides[s] = append(sides[s], port{&xs[i][end], pair[1]})
		}
	}
	for s, ports := range sides {
		sortByKey(ports, func(p port) float64 { return p.toward.x })
		// A straight arrow keeps the middle.
		middle := float64(slices.IndexFunc(ports, func(p port) bool { return math.Abs(p.toward.x-s.box.x) < 1 }))
		if middle < 0 {
			middle = float64(len(ports)-1) / 2
		}
		gap := min(portGap, s.box.Width*0.35/max(1, middle, float64(len(ports)-1)-middle))
		for i, p := range ports {
			*p.x = s.box.x + (float64(i)-middle)*gap
		}
	}
	return xs
}

// simplify drops the points in the middle of a vertical stretch.
func simplify(points []Point) []Point {
	points = slices.Compact(points)
	kept := []Point{points[0]}
	for i := 1; i < len(points); i++ {
		if x := points[i][0]; i == len(points)-1 || x != points[i-1][0] || x != points[i+1][0] {
			kept = append(kept, points[i])
		}
	}
	return kept
}
