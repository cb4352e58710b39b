// Package layout places a directed graph, with its arrows pointing down wherever
// cycles allow. Graphviz's dot lays out each connected part on its own, so that
// a change costs only the part that it is in, and parts of one shape cost as one.
package layout

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/queuegraph/qengine/internal/graphviz"
)

// For all parts of a graph together, Graphviz gets polishing to do its best, and
// then the rest of patience to be hasty.
const polishing, patience = 6 * time.Second, 30 * time.Second

// A Size is that of a box.
type Size struct{ Width, Height float64 }

// An Arrow joins two different boxes, by their indexes.
type Arrow struct {
	From, To int
	// Weight says how much it matters that the arrow is straight. It is positive.
	Weight int
	// Headless is for an arrow that another continues.
	Headless bool
}

// A Point is x and y, from the top left.
type Point [2]float64

// A Route is the way of an arrow, from the border of one box to that of the other.
type Route struct {
	// Curve is a start, and three points for each cubic Bézier segment.
	Curve []Point `json:"curve"`
	// Head is the corners of the arrowhead, if there is one. The curve ends at it.
	Head []Point `json:"head,omitempty"`
}

// A Layout has a centre for each box and a route for each arrow, in their order.
type Layout struct {
	Size
	Centres []Point
	Routes  []Route
	// Took is the time that it needed, without waiting its turn or loading Graphviz.
	Took time.Duration
	// Trouble says why Graphviz did not lay out some part, whose boxes stand in a grid instead.
	Trouble error
}

// An Arranger lays out graphs, one at a time, and remembers the parts of the latest.
type Arranger struct {
	polishing, patience time.Duration
	turn                chan struct{}
	known               memory
}

// NewArranger returns an Arranger. Graphviz is not loaded until the first layout.
func NewArranger() *Arranger {
	return &Arranger{polishing: polishing, patience: patience, turn: make(chan struct{}, 1)}
}

// Arrange lays out a graph. It fails only if ctx ends or Graphviz cannot be loaded.
func (a *Arranger) Arrange(ctx context.Context, boxes []Size, arrows []Arrow) (Layout, error) {
	select {
	case a.turn <- struct{}{}:
		defer func() { <-a.turn }()
	case <-ctx.Done():
		return Layout{}, ctx.Err()
	}
	program, err := graphviz.Load()
	if err != nil {
		return Layout{}, err
	}
	whole := Layout{Centres: make([]Point, len(boxes)), Routes: make([]Route, len(arrows))}
	parts := split(boxes, arrows)
	started := time.Now()
	// A part that uses up the time must not take the small ones with it.
	for _, p := range slices.SortedStableFunc(slices.Values(parts), func(p, q *part) int { return cmp.Compare(len(p.arrows), len(q.arrows)) }) {
		if p.placement, err = a.place(ctx, program, p, started); err != nil {
			p.placement, whole.Trouble = grid(p), cmp.Or(whole.Trouble, err)
		}
	}
	if ctx.Err() != nil {
		return Layout{}, ctx.Err()
	}
	whole.Took = time.Since(started)
	whole.Size = pack(parts)
	for _, p := range parts {
		p.copyTo(&whole)
	}
	return whole, nil
}

func (a *Arranger) place(ctx context.Context, program *graphviz.Program, p *part, started time.Time) (placed *placement, err error) {
	try := func(source string, limit time.Duration) (*placement, error) {
		ctx, cancel := context.WithDeadline(ctx, started.Add(limit))
		defer cancel()
		svg, err := program.SVG(ctx, source)
		if errors.Is(err, context.DeadlineExceeded) {
			return nil, fmt.Errorf("it took more than %v", limit)
		} else if err != nil {
			return nil, err
		}
		return readSVG(svg, p)
	}
	source := dotSource(p)
	if placed = a.known.get(source); placed == nil {
		if placed, err = try(source, a.polishing); err != nil {
			placed, err = try(hastily(source), a.patience)
		}
	}
	if err == nil {
		a.known.put(source, placed)
	}
	return placed, err
}
