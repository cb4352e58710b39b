package layout

import "slices"

// assignRows puts each box below all that lead to it, apart from the arrows that close a cycle.
func assignRows(count int, arrows []Arrow) []int {
	sorted := flowOrder(count, arrows)
	position := make([]int, count)
	for i, box := range sorted {
		position[box] = i
	}
	below := make([][]int, count)
	for _, a := range arrows {
		if position[a.From] > position[a.To] {
			a.From, a.To = a.To, a.From
		}
		below[a.From] = append(below[a.From], a.To)
	}

	// A feeder leads to one box only, and so does all that leads to it.
	rows, feeder := make([]int, count), slices.Repeat([]bool{true}, count)
	for _, box := range sorted {
		feeder[box] = feeder[box] && len(below[box]) == 1
		for _, next := range below[box] {
			rows[next], feeder[next] = max(rows[next], rows[box]+1), feeder[next] && feeder[box]
		}
	}
	// Feeders move down to what they feed, or all producers would sit in the top row.
	for _, box := range slices.Backward(sorted) {
		if feeder[box] {
			rows[box] = rows[below[box][0]] - 1
		}
	}
	return rows
}

// flowOrder sorts the boxes so that only an arrow that closes a cycle leads to an earlier one.
func flowOrder(count int, arrows []Arrow) []int {
	next, inflow := make([][]int, count), make([]float64, count)
	for _, a := range arrows {
		next[a.From], inflow[a.To] = append(next[a.From], a.To), max(inflow[a.To], a.Weight)
	}
	order, seen := make([]int, 0, count), make([]bool, count)
	var visit func(box int)
	visit = func(box int) {
		if seen[box] {
			return
		}
		seen[box] = true
		for _, to := range next[box] {
			visit(to)
		}
		order = append(order, box)
	}
	// Starting where little flows in makes it the light arrows that point up.
	starts := make([]int, count)
	for i := range starts {
		starts[i] = i
	}
	sortByKey(starts, func(box int) float64 { return inflow[box] })
	for _, box := range starts {
		visit(box)
	}
	slices.Reverse(order)
	return order
}
