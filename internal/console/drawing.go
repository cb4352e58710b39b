package console

import (
	"context"

	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/console/layout"
	"github.com/queuegraph/qengine/internal/render"
	"github.com/queuegraph/qengine/selector"
)

const (
	longestTitle = 300
	// A page lets so many times a layout's duration pass before it asks for the next
	// by itself, so that a graph that keeps changing costs a small share of one core.
	restFactor = 20
	// Of more than mostJoined links on one side of a node, only joinedOfHub are drawn up to it.
	mostJoined, joinedOfHub = 12, 3
)

// The page fits its text into these.
var (
	queueSize = layout.Size{Width: 176, Height: 62}
	outerSize = layout.Size{Width: 160, Height: 32}
	labelSize = layout.Size{Width: 140, Height: 38}
)

// A Drawing is the shape of what a View describes, with coordinates.
type Drawing struct {
	Shape  string      `json:"shape"`
	Width  float64     `json:"width"`
	Height float64     `json:"height"`
	Nodes  []drawnNode `json:"nodes"`
	Links  []drawnLink `json:"links"`
	RestMS int64       `json:"rest_ms"`
	// Trouble says why Graphviz did not lay out all of it.
	Trouble string `json:"trouble,omitempty"`
}

// A box is x and y of the top left corner, the width and the height.
type box [4]float64

type drawnNode struct {
	Kind  render.Kind `json:"kind"`
	Title string      `json:"title"`
	Box   box         `json:"box"`
	// A Repeat stands in for the node of the same title, which counts its Repeats.
	Repeat  bool `json:"repeat,omitempty"`
	Repeats int  `json:"repeats,omitempty"`
}

type drawnLink struct {
	ID        string             `json:"id"`   // its key in a View's Links
	From      int                `json:"from"` // an index of Nodes
	To        int                `json:"to"`
	Selector  string             `json:"selector,omitempty"`
	Operation selector.Operation `json:"operation,omitempty"`
	When      selector.When      `json:"when,omitempty"`
	Label     box                `json:"label"`
	// Routes lead to the label, and on from it.
	Routes []layout.Route `json:"routes"`
}

// Draw lays out what View describes for the same arguments. It changes stats too.
func (c *Console) Draw(ctx context.Context, stats *graph.Stats, peers []render.Peer, r Request) (*Drawing, error) {
	findings := stats.Bottlenecks()
	drawn, _ := chooseDrawn(stats, rank(stats, findings), r)
	d := newScene(stats, drawn, peers, findings).sketch()
	return d, d.arrange(ctx, c.arranger)
}

// sketch returns a drawing without coordinates.
func (s *scene) sketch() *Drawing {
	d := &Drawing{Shape: s.shape(), Nodes: make([]drawnNode, len(s.Nodes)), Links: make([]drawnLink, len(s.Links))}
	index := make(map[string]int, len(s.Nodes))
	for i, n := range s.Nodes {
		index[n.ID], d.Nodes[i] = i, drawnNode{Kind: n.Kind, Title: s.title(n)}
	}
	for i, l := range s.Links {
		d.Links[i] = drawnLink{ID: linkID(l), From: index[l.From], To: index[l.To], Selector: l.Selector, Operation: l.Operation, When: l.When}
	}
	d.relieveHubs(func(l *drawnLink) *int { return &l.From })
	d.relieveHubs(func(l *drawnLink) *int { return &l.To })
	return d
}

// arrange lays out each link's label as a box of its own, so that nothing covers it.
func (d *Drawing) arrange(ctx context.Context, arranger *layout.Arranger) error {
	var sizes []layout.Size
	var arrows []layout.Arrow
	for _, n := range d.Nodes {
		if n.Kind == render.QueueNode && !n.Repeat {
			sizes = append(sizes, queueSize)
		} else {
			sizes = append(sizes, outerSize)
		}
	}
	for _, l := range d.Links {
		weight, label := 8, len(sizes)
		if l.When != "" || l.Operation == selector.Copy {
			weight = 1
		}
		sizes = append(sizes, labelSize)
		arrows = append(arrows, layout.Arrow{From: l.From, To: label, Weight: weight, Headless: true}, layout.Arrow{From: label, To: l.To, Weight: 2 * weight})
	}

	placed, err := arranger.Arrange(ctx, sizes, arrows)
	if err != nil {
		return err
	}
	if placed.Trouble != nil {
		d.Trouble = placed.Trouble.Error()
	}
	boxOf := func(i int) box {
		centre, size := placed.Centres[i], sizes[i]
		return box{centre[0] - size.Width/2, centre[1] - size.Height/2, size.Width, size.Height}
	}
	d.Width, d.Height, d.RestMS = placed.Width, placed.Height, (restFactor * placed.Took).Milliseconds()
	for i := range d.Nodes {
		d.Nodes[i].Box = boxOf(i)
	}
	for i := range d.Links {
		d.Links[i].Label, d.Links[i].Routes = boxOf(len(d.Nodes)+i), placed.Routes[2*i:2*i+2]
	}
	return nil
}

// relieveHubs gives most links of a node that has very many on one side a repeat
// of that node each. Their branches can then lie side by side on many shelves,
// instead of in one row too wide to see.
func (d *Drawing) relieveHubs(end func(*drawnLink) *int) {
	degrees, kept := map[int]int{}, map[int]int{}
	for i := range d.Links {
		degrees[*end(&d.Links[i])]++
	}
	for i := range d.Links {
		node := end(&d.Links[i])
		if kept[*node]++; degrees[*node] > mostJoined && kept[*node] > joinedOfHub {
			hub := &d.Nodes[*node]
			hub.Repeats++
			d.Nodes = append(d.Nodes, drawnNode{Kind: hub.Kind, Title: hub.Title, Repeat: true})
			*node = len(d.Nodes) - 1
		}
	}
}
