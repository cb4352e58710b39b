package layout

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

// Lengths are in points, which the page takes for pixels.
const (
	inch   = 72
	boxGap = 22 // between neighbours in a row
	// Rows lie further apart in a large part and where arrows fan out, since those go far sideways.
	leastRowGap, mostRowGap, rowGapPerArrow, boxesPerRowGap = 22, 120, 6, 12
)

// hastily makes dot cut its passes short and draw straight lines, which is several times faster on a tangle.
func hastily(source string) string {
	return strings.Replace(source, "graph [", "graph [nslimit=0.2, nslimit1=1, mclimit=0.1, splines=line, ", 1)
}

// dotSource describes a part to Graphviz. It holds sizes and numbers, and no user's text.
func dotSource(p *part) string {
	inflow, fanIn, fanOut := make([]int, len(p.boxes)), make([]int, len(p.boxes)), make([]int, len(p.boxes))
	for _, a := range p.arrows {
		inflow[a.To] = max(inflow[a.To], a.Weight)
		fanIn[a.To]++
		fanOut[a.From]++
	}
	rowGap := min(mostRowGap, leastRowGap+len(p.boxes)/boxesPerRowGap+rowGapPerArrow*max(0, slices.Max(fanIn)-2, slices.Max(fanOut)-2))

	var dot strings.Builder
	fmt.Fprintf(&dot, "digraph {\ngraph [pad=0, nodesep=%.3f, ranksep=%.3f]\n", float64(boxGap)/inch, float64(rowGap)/inch)
	dot.WriteString("node [shape=box, fixedsize=true, label=\"\"]\nedge [arrowsize=0.8]\n")

	// dot breaks cycles by a search from the first box. Starting where little flows in makes it the light arrows that point up.
	order := make([]int, len(p.boxes))
	for i := range order {
		order[i] = i
	}
	slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(inflow[a], inflow[b]) })
	for _, i := range order {
		fmt.Fprintf(&dot, "%d [id=%[1]d, width=%.4f, height=%.4f]\n", i, p.boxes[i].Width/inch, p.boxes[i].Height/inch)
	}
	for i, a := range p.arrows {
		direction := "forward"
		if a.Headless {
			direction = "none"
		}
		fmt.Fprintf(&dot, "%d -> %d [id=%d, weight=%d, dir=%s]\n", a.From, a.To, i, a.Weight, direction)
	}
	return dot.String() + "}\n"
}
