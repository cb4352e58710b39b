package layout

import (
	"encoding/xml"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
)

// A picture is what is read of dot's SVG. Its other formats round to five
// digits, which is too few for a wide graph.
type picture struct {
	ViewBox string `xml:"viewBox,attr"`
	Shapes  []struct {
		Class   string `xml:"class,attr"`
		ID      uint   `xml:"id,attr"`
		Polygon struct {
			Points string `xml:"points,attr"`
		} `xml:"polygon"`
		Path struct {
			Points string `xml:"d,attr"`
		} `xml:"path"`
	} `xml:"g>g"`
}

var errIncomplete = errors.New("its picture is incomplete")

// readSVG takes the coordinates of a part from dot's picture of it.
func readSVG(svg []byte, p *part) (*placement, error) {
	var drawn picture
	if err := xml.Unmarshal(svg, &drawn); err != nil {
		return nil, fmt.Errorf("%w: %w", errIncomplete, err)
	}
	frame := points(drawn.ViewBox, 0)
	if len(frame) != 2 {
		return nil, errIncomplete
	}
	placed := &placement{Size{frame[1][0], frame[1][1]}, make([]Point, len(p.boxes)), make([]Route, len(p.arrows))}
	for _, s := range drawn.Shapes {
		// y counts from the bottom edge, and a polygon repeats its first corner.
		corners, curve := points(s.Polygon.Points, placed.Height), points(s.Path.Points, placed.Height)
		corners = corners[min(1, len(corners)):]
		switch {
		case s.Class == "node" && s.ID < uint(len(p.boxes)) && len(corners) == 4:
			placed.centres[s.ID] = Point{(corners[0][0] + corners[2][0]) / 2, (corners[0][1] + corners[2][1]) / 2}
		case s.Class == "edge" && s.ID < uint(len(p.arrows)) && len(curve)%3 == 1:
			placed.routes[s.ID] = Route{curve, corners}
		}
	}
	if slices.Contains(placed.centres, Point{}) || slices.ContainsFunc(placed.routes, func(r Route) bool { return r.Curve == nil }) {
		return nil, errIncomplete
	}
	return placed, nil
}

// points reads pairs of numbers, and moves them down. It returns none if one is not a number.
func points(list string, down float64) (read []Point) {
	fields := strings.FieldsFunc(list, func(r rune) bool { return strings.ContainsRune("MC, ", r) })
	for ; len(fields) >= 2; fields = fields[2:] {
		x, errX := strconv.ParseFloat(fields[0], 64)
		y, errY := strconv.ParseFloat(fields[1], 64)
		if errX != nil || errY != nil || math.IsNaN(x+y) || math.IsInf(x+y, 0) {
			return nil
		}
		read = append(read, Point{x, y + down})
	}
	return read
}
