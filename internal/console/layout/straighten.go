package layout

import (
	"cmp"
	"math"
	"slices"
)

// snap is how far a tie may lean and still be made vertical.
const snap = 30

// A column is vertices in successive rows that share one x.
type column struct {
	members []*vertex
	x       float64 // their mean
}

// straighten makes ties vertical that the sweeps, which move one row at a time, leave leaning.
func (p *part) straighten() {
	columns := map[*vertex]*column{}
	for _, row := range p.rows {
		uppers := align(row)
		for _, v := range row {
			c := cmp.Or(columns[uppers[v]], &column{})
			c.members, columns[v] = append(c.members, v), c
			c.x += (v.x - c.x) / float64(len(c.members))
		}
	}
	// Either way of making room keeps every distance, and so does their mean.
	right, left := p.pushed(columns, 1), p.pushed(columns, -1)
	for v, c := range columns {
		v.x = (right(c) + left(c)) / 2
	}
}

// align chooses for vertices of a row one in the row above, so that no two such ties meet or cross.
func align(row []*vertex) map[*vertex]*vertex {
	type pair struct {
		upper, lower *vertex
		weight       float64
	}
	var wanted, chosen []pair
	for _, v := range row {
		for _, t := range v.above {
			dominant := outweighs(t.weight, v.above) && outweighs(t.weight, t.to.below)
			if t.to.row == v.row-1 && (dominant || math.Abs(t.to.x-v.x) < snap) {
				wanted = append(wanted, pair{t.to, v, t.weight})
			}
		}
	}
	sortByKey(wanted, func(p pair) float64 { return math.Abs(p.upper.x - p.lower.x) })
	sortByKey(wanted, func(p pair) float64 { return -p.weight })
	uppers := map[*vertex]*vertex{}
	for _, p := range wanted {
		i, taken := slices.BinarySearchFunc(chosen, p, func(a, b pair) int { return a.lower.place - b.lower.place })
		if !taken && (i == 0 || chosen[i-1].upper.place < p.upper.place) && (i == len(chosen) || chosen[i].upper.place > p.upper.place) {
			chosen, uppers[p.lower] = slices.Insert(chosen, i, p), p.upper
		}
	}
	return uppers
}

// outweighs reports whether a tie weighs more than all the others together.
func outweighs(weight float64, ties []tie) bool {
	var sum float64
	for _, t := range ties {
		if sum += t.weight; sum >= 2*weight {
			return false
		}
	}
	return true
}

// pushed returns where each column ends up if those that overlap give way in one direction, 1 or -1.
func (p *part) pushed(columns map[*vertex]*column, direction int) func(*column) float64 {
	known, sign := map[*column]float64{}, float64(direction)
	var at func(c *column) float64
	at = func(c *column) float64 {
		x, done := known[c]
		if done {
			return x
		}
		x = c.x
		for _, v := range c.members {
			if row, i := p.rows[v.row], v.place-direction; i >= 0 && i < len(row) {
				x = sign * max(sign*x, sign*at(columns[row[i]])+spacing(v, row[i]))
			}
		}
		known[c] = x
		return x
	}
	return at
}
