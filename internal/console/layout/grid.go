package layout

import "math"

// grid places a part that Graphviz could not: its boxes in rows, and its arrows straight across them.
func grid(p *part) *placement {
	const gap = 2 * boxGap
	var cell Size
	for _, box := range p.boxes {
		cell = Size{max(cell.Width, box.Width+gap), max(cell.Height, box.Height+gap)}
	}
	columns := int(math.Ceil(math.Sqrt(float64(len(p.boxes)) * aspect * cell.Height / cell.Width)))
	rows := (len(p.boxes) + columns - 1) / columns
	placed := &placement{Size: Size{float64(columns) * cell.Width, float64(rows) * cell.Height}}
	for i := range p.boxes {
		placed.centres = append(placed.centres, Point{(float64(i%columns) + 0.5) * cell.Width, (float64(i/columns) + 0.5) * cell.Height})
	}
	for _, a := range p.arrows {
		from, to := placed.centres[a.From], placed.centres[a.To]
		start, end := exit(from, p.boxes[a.From], to), exit(to, p.boxes[a.To], from)
		r := Route{Curve: []Point{start, start, end, end}}
		if !a.Headless {
			r.Head = arrowhead(start, end)
		}
		placed.routes = append(placed.routes, r)
	}
	return placed
}

// exit is where the line from a box's centre to a point leaves the box.
func exit(centre Point, box Size, toward Point) Point {
	dx, dy := toward[0]-centre[0], toward[1]-centre[1]
	share := min(box.Width/2/math.Abs(dx), box.Height/2/math.Abs(dy))
	return Point{centre[0] + share*dx, centre[1] + share*dy}
}

func arrowhead(from, tip Point) []Point {
	const length, halfWidth = 8, 3
	sin, cos := math.Sincos(math.Atan2(tip[1]-from[1], tip[0]-from[0]))
	x, y := tip[0]-length*cos, tip[1]-length*sin
	return []Point{tip, {x + halfWidth*sin, y - halfWidth*cos}, {x - halfWidth*sin, y + halfWidth*cos}}
}
