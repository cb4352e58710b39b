package console

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"

	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/phrase"
	"github.com/queuegraph/qengine/internal/render"
	"github.com/queuegraph/qengine/selector"
)

// A scene is the part of an engine that is drawn, at one moment.
type scene struct {
	*render.Picture
	stats   *graph.Stats
	crowds  map[string]crowd
	trimmed int
	// stuck has the selectors on the way to a bottleneck, and whether that will last.
	stuck map[string]bool
}

// linkFigures is what changes about a link while the drawing stays.
type linkFigures struct {
	Passed      int64  `json:"passed,omitempty"` // messages, in total
	Outstanding int64  `json:"outstanding,omitempty"`
	Window      int    `json:"window,omitempty"`
	Note        string `json:"note,omitempty"`
	Trouble     string `json:"trouble,omitempty"` // as of a queue
	Paused      bool   `json:"paused,omitempty"`
}

func newScene(stats *graph.Stats, drawn map[string]bool, peers []render.Peer, findings []graph.Finding) *scene {
	narrow(stats, drawn)
	crowds, crowdOf := foldCrowds(stats)
	s := &scene{stats: stats, crowds: crowds, trimmed: trimEdges(stats), stuck: map[string]bool{}}
	s.Picture = render.Live(stats)
	s.AddPeers(slices.DeleteFunc(slices.Clone(peers), func(p render.Peer) bool { return !drawn[p.Queue] }))
	for _, f := range findings {
		if f.Cause == graph.CauseDeadLetters { // they hold nothing up
			continue
		}
		for _, hop := range append(slices.Clip(f.Path), graph.Hop{Selector: f.Selector}) {
			if name := hop.Selector; name != "" {
				if crowdOf[name] != "" {
					name = crowdOf[name]
				}
				s.stuck[name] = s.stuck[name] || f.Stuck
			}
		}
	}
	return s
}

// linkID names a link from one refresh to the next. Only selectors share both their ends.
func linkID(l *render.Link) string {
	if l.Selector != "" {
		return l.Selector
	}
	return l.From + " > " + l.To
}

func (s *scene) figures() map[string]linkFigures {
	nodes, producers := map[string]*render.Node{}, map[string][]namedProducer{}
	for _, n := range s.Nodes {
		nodes[n.ID] = n
	}
	for name, p := range s.stats.Producers {
		producers[p.Queue] = append(producers[p.Queue], namedProducer{name, p})
	}
	figures := make(map[string]linkFigures, len(s.Links))
	for _, l := range s.Links {
		if l.Selector != "" {
			figures[linkID(l)] = s.selectorFigures(l.Selector)
		} else {
			figures[linkID(l)] = inflowFigures(nodes[l.From], producers[nodes[l.To].Name])
		}
	}
	return figures
}

func (s *scene) selectorFigures(name string) linkFigures {
	c := s.stats.Selectors[name]
	f := linkFigures{Passed: c.Lent, Outstanding: c.Outstanding, Window: c.Window, Paused: c.Paused}
	if c.Operation == selector.Copy {
		f = linkFigures{Passed: c.Copied, Paused: c.Paused}
	}
	if c.Consumer != nil && !c.Consumer.Attached {
		f.Note = "not attached"
	}
	if stuck, marked := s.stuck[name]; marked {
		f.Trouble = troubleOf(stuck)
	}
	return f
}

// inflowFigures sums up those of a queue's producers that a node stands for.
func inflowFigures(from *render.Node, producers []namedProducer) linkFigures {
	f := linkFigures{Note: "idle"}
	for _, p := range producers {
		if !standsFor(from, p) {
			continue
		}
		note := ""
		if dropped, isSubject := p.Status.Counts["dropped"]; isSubject { // plain NATS knows no credit
			f.Passed, note = f.Passed+p.Status.Counts["taken"], phrase.Number(dropped)+" dropped"
		} else {
			f.Passed, f.Outstanding, f.Window = f.Passed+p.Lent, f.Outstanding+p.Outstanding, f.Window+p.Window
		}
		if p.Status.Trouble != "" {
			f.Note, f.Trouble = "in trouble", troubleOf(true)
		} else if f.Trouble == "" {
			f.Note = note
		}
	}
	return f
}

func standsFor(n *render.Node, p namedProducer) bool {
	switch status := p.Status; {
	case n.Kind == render.ProducerNode:
		return n.Name == p.Name
	case status.Peer != "":
		return strings.HasSuffix(n.Name, " "+status.Peer)
	default:
		return status.Kind != "" && strings.HasSuffix(n.ID, status.Kind+" into "+p.Queue)
	}
}

func (s *scene) title(n *render.Node) string {
	if c, isCrowd := s.crowds[n.Name]; isCrowd {
		return phrase.Number(c.count) + " " + c.title
	}
	return render.Cut(render.Line(n.Name), longestTitle)
}

// shape is a digest of all that sketch reads.
func (s *scene) shape() string {
	shape := sha256.New()
	for _, n := range s.Nodes {
		fmt.Fprintf(shape, "%q %q %d\n", n.ID, n.Name, s.crowds[n.Name].count)
	}
	for _, l := range s.Links {
		fmt.Fprintf(shape, "%q %q %q %s %s\n", l.From, l.To, l.Selector, l.Operation, l.When)
	}
	return hex.EncodeToString(shape.Sum(nil)[:12])
}
