package layout

import (
	"cmp"
	"slices"
)

const orderSweeps = 12

func above(v *vertex) []tie { return v.above }
func below(v *vertex) []tie { return v.below }

// sweep visits the rows downwards with the ties above them on even turns, and the other way on odd ones.
func (p *part) sweep(turn int, visit func(row []*vertex, ties func(*vertex) []tie)) {
	for r := range p.rows {
		if turn%2 == 0 {
			visit(p.rows[r], above)
		} else {
			visit(p.rows[len(p.rows)-1-r], below)
		}
	}
}

// order sorts each row by the mean place of its neighbours, and keeps the order with the fewest crossings.
func (p *part) order() {
	best, fewest := p.copyRows(), p.crossings()
	for turn := 0; turn < orderSweeps && fewest > 0; turn++ {
		p.sweep(turn, sortRow)
		if n := p.crossings(); n < fewest {
			best, fewest = p.copyRows(), n
		}
	}
	p.rows = best
	for _, row := range p.rows {
		number(row)
	}
}

// sortRow leaves a vertex without such ties in its place.
func sortRow(row []*vertex, ties func(*vertex) []tie) {
	means := make([]float64, len(row))
	var tied []*vertex
	for i, v := range row {
		for _, t := range ties(v) {
			means[i] += float64(t.to.place) / float64(len(ties(v)))
		}
		if len(ties(v)) > 0 {
			tied = append(tied, v)
		}
	}
	sortByKey(tied, func(v *vertex) float64 { return means[v.place] })
	for i, v := range row {
		if len(ties(v)) > 0 {
			row[i], tied = tied[0], tied[1:]
		}
	}
	number(row)
}

func number(row []*vertex) {
	for i, v := range row {
		v.place = i
	}
}

func sortByKey[T any](items []T, key func(T) float64) {
	slices.SortStableFunc(items, func(a, b T) int { return cmp.Compare(key(a), key(b)) })
}

func (p *part) copyRows() [][]*vertex {
	rows := make([][]*vertex, len(p.rows))
	for r, row := range p.rows {
		rows[r] = slices.Clone(row)
	}
	return rows
}

// crossings counts, for each tie, the earlier ones that end further right.
func (p *part) crossings() (count int) {
	for r, row := range p.rows[:len(p.rows)-1] {
		ends, total := make([]int, len(p.rows[r+1])+1), 0 // a Fenwick tree over the places below
		for _, v := range row {
			for _, t := range v.below {
				if t.to.row == r+1 {
					count += total
					for i := t.to.place + 1; i > 0; i -= i & -i {
						count -= ends[i]
					}
				}
			}
			for _, t := range v.below {
				if t.to.row == r+1 {
					total++
					for i := t.to.place + 1; i < len(ends); i += i & -i {
						ends[i]++
					}
				}
			}
		}
	}
	return count
}
