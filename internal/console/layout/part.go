package layout

import "math"

// A part is a connected piece of the graph, with its boxes numbered from zero.
type part struct {
	boxes  []Size
	arrows []Arrow
	// The indexes of its boxes and arrows in the whole graph.
	boxIndexes, arrowIndexes []int

	*placement
	corner Point
}

// A placement is the layout of a part, from its own corner. Parts of one shape share it.
type placement struct {
	Size
	centres []Point
	routes  []Route
}

// split finds the parts, in the order of their first boxes.
func split(boxes []Size, arrows []Arrow) (parts []*part) {
	neighbours := make([][]int, len(boxes))
	for _, a := range arrows {
		neighbours[a.From], neighbours[a.To] = append(neighbours[a.From], a.To), append(neighbours[a.To], a.From)
	}
	partOf, number := make([]*part, len(boxes)), make([]int, len(boxes))
	var join func(p *part, box int)
	join = func(p *part, box int) {
		if partOf[box] == nil {
			partOf[box], number[box] = p, len(p.boxes)
			p.boxes, p.boxIndexes = append(p.boxes, boxes[box]), append(p.boxIndexes, box)
			for _, next := range neighbours[box] {
				join(p, next)
			}
		}
	}
	for box := range boxes {
		if partOf[box] == nil {
			parts = append(parts, &part{})
			join(parts[len(parts)-1], box)
		}
	}
	for i, a := range arrows {
		p := partOf[a.From]
		a.From, a.To = number[a.From], number[a.To]
		p.arrows, p.arrowIndexes = append(p.arrows, a), append(p.arrowIndexes, i)
	}
	return parts
}

// copyTo puts the part's boxes and arrows into the layout of the whole.
func (p *part) copyTo(whole *Layout) {
	for i, centre := range p.moved(p.centres) {
		whole.Centres[p.boxIndexes[i]] = centre
	}
	for i, r := range p.routes {
		whole.Routes[p.arrowIndexes[i]] = Route{p.moved(r.Curve), p.moved(r.Head)}
	}
}

func (p *part) moved(points []Point) (moved []Point) {
	for _, at := range points {
		moved = append(moved, Point{math.Round(p.corner[0] + at[0]), math.Round(p.corner[1] + at[1])})
	}
	return moved
}
