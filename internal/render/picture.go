package render

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"github.com/queuegraph/qengine/credit"
	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/phrase"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

// A Kind is what a node stands for.
type Kind string

// The kinds of node.
const (
	QueueNode    Kind = "queue"
	ConsumerNode Kind = "consumer"
	ProducerNode Kind = "producer"
	PeerNode     Kind = "peer"    // a NATS subject or stream, or a WS-RM endpoint
	AddressNode  Kind = "address" // whichever queue a message's address names
)

// A Picture is a graph as it is drawn. Its text is not escaped yet: [Picture.Text],
// [Picture.DOT] and [Picture.Mermaid] each do that for their own medium.
type Picture struct {
	Nodes []*Node `json:"nodes"`
	Links []*Link `json:"links"`

	byID map[string]*Node
}

// A Node is a queue, or something at the edge of the graph.
type Node struct {
	// ID stays the same from one picture to the next. A queue's is "queue:" and its name.
	ID    string   `json:"id"`
	Kind  Kind     `json:"kind"`
	Name  string   `json:"name"`
	Notes []string `json:"notes,omitempty"`
	// Marked is true on the path to a bottleneck.
	Marked bool `json:"marked,omitempty"`
}

// A Link is a selector, a consumer, or the way in of producers.
type Link struct {
	From string `json:"from"` // a node's ID
	To   string `json:"to"`
	// Selector is the name of the selector or consumer, if it is one.
	Selector  string             `json:"selector,omitempty"`
	Operation selector.Operation `json:"operation,omitempty"`
	When      selector.When      `json:"when,omitempty"`
	Notes     []string           `json:"notes,omitempty"`
	Marked    bool               `json:"marked,omitempty"`
}

// Declared draws a definition.
func Declared(d graph.Definition) *Picture {
	p := newPicture()
	for _, name := range slices.Sorted(maps.Keys(d.Queues)) {
		p.node(QueueNode, name).Notes = notes(QueueSettings(d.Queues[name]))
	}
	for _, s := range d.Selectors {
		window := "credit " + phrase.Number(credit.Window(s.Credit, credit.Default))
		p.Links = append(p.Links, &Link{
			From: p.node(QueueNode, s.From).ID, To: p.target(s.Target()).ID, Selector: s.Name, Operation: s.Operation(), When: s.When,
			Notes: notes(trigger(s.Match, s.Filter), join(", ", when(s.Credit != 0, window), when(s.Pay == selector.PayOnArrival, "pays on arrival"), when(s.Paused, "paused"))),
		})
	}
	return p
}

// Live draws an engine as it stands, with its producers and consumers.
func Live(stats *graph.Stats) *Picture {
	p := newPicture()
	for _, name := range slices.Sorted(maps.Keys(stats.Queues)) {
		q := stats.Queues[name]
		load := join(", ", when(q.Waiting > 0, phrase.Number(q.Waiting)+" waiting"), when(q.Outstanding > 0, phrase.Number(q.Outstanding)+" outstanding"))
		p.node(QueueNode, name).Notes = notes(cmp.Or(load, "empty"), queueTraits(q))
	}
	for _, name := range slices.Sorted(maps.Keys(stats.Selectors)) {
		s := stats.Selectors[name]
		var to *Node
		switch {
		case s.Consumer == nil:
			to = p.target(s.Target)
		case s.Consumer.Status.Peer != "":
			to = p.node(PeerNode, peerName(s.Consumer.Status.Kind, s.Consumer.Status.Peer))
		default:
			to = p.node(ConsumerNode, name)
		}
		lent := phrase.Number(s.Outstanding) + "/" + phrase.Number(s.Window) + " outstanding"
		p.Links = append(p.Links, &Link{
			From: p.node(QueueNode, s.From).ID, To: to.ID, Selector: name, Operation: s.Operation, When: s.When,
			Notes: notes(trigger(s.Match, s.Filter), join(", ", when(s.Operation != selector.Copy && s.When == "", lent), selectorState(s))),
		})
	}
	p.addProducers(stats)
	return p
}

// addProducers draws those of one peer and queue as one, since WS-RM has a producer for each sequence.
func (p *Picture) addProducers(stats *graph.Stats) {
	type way struct{ from, to string }
	type load struct {
		link                *Link
		count               int
		outstanding, window int64
		trouble             string
	}
	loads := map[way]*load{}
	for _, name := range slices.Sorted(maps.Keys(stats.Producers)) {
		producer := stats.Producers[name]
		var from *Node
		switch status := producer.Status; {
		case status.Peer != "":
			from = p.node(PeerNode, peerName(status.Kind, status.Peer))
		case status.Kind != "":
			from = p.nodeWithID(sendersID(status.Kind, producer.Queue), PeerNode, peerName(status.Kind, ""))
		default:
			from = p.node(ProducerNode, name)
		}
		key := way{from.ID, p.node(QueueNode, producer.Queue).ID}
		l := loads[key]
		if l == nil {
			l = &load{link: &Link{From: key.from, To: key.to}}
			loads[key], p.Links = l, append(p.Links, l.link)
		}
		l.count, l.outstanding, l.window = l.count+1, l.outstanding+producer.Outstanding, l.window+int64(producer.Window)
		l.trouble = cmp.Or(l.trouble, producer.Status.Trouble)
	}
	for _, l := range loads {
		l.link.Marked = l.trouble != ""
		l.link.Notes = notes(when(l.count > 1, phrase.Count(l.count, "producer")), phrase.Number(l.outstanding)+"/"+phrase.Number(l.window)+" outstanding", l.trouble)
	}
}

// Mark marks each finding's bottleneck, and the path to it.
func (p *Picture) Mark(findings []graph.Finding) {
	selectors := map[string]bool{}
	for _, f := range findings {
		if node := p.byID[string(QueueNode)+":"+f.Queue]; node != nil {
			node.Marked = true
		}
		selectors[f.Selector] = true
		for _, hop := range f.Path {
			selectors[hop.Selector] = true
		}
	}
	for _, link := range p.Links {
		link.Marked = link.Marked || link.Selector != "" && selectors[link.Selector]
	}
}

func newPicture() *Picture {
	return &Picture{Nodes: []*Node{}, Links: []*Link{}, byID: map[string]*Node{}}
}

func (p *Picture) node(kind Kind, name string) *Node {
	return p.nodeWithID(string(kind)+":"+name, kind, name)
}

func (p *Picture) nodeWithID(id string, kind Kind, name string) *Node {
	if p.byID[id] == nil {
		p.byID[id] = &Node{ID: id, Kind: kind, Name: name}
		p.Nodes = append(p.Nodes, p.byID[id])
	}
	return p.byID[id]
}

func (p *Picture) target(name string) *Node {
	if name == selector.ByAddress {
		return p.node(AddressNode, name)
	}
	return p.node(QueueNode, name)
}

func notes(texts ...string) []string {
	return slices.DeleteFunc(texts, func(text string) bool { return text == "" })
}

func peerName(kind, peer string) string {
	known := map[string]string{"nats": "NATS", "wsrm": "WS-RM"}
	return join(" ", cmp.Or(known[kind], kind), peer)
}

func trigger(match, filter string) string {
	return join(" ", when(match != "", "match "+match), when(filter != "", "if "+filter))
}

func queueTraits(q queue.Stats) string {
	return join(", ", when(q.Full, "full"), when(q.Config.Topic, "topic"), when(q.Config.Memory, "memory"), when(q.Config.Mailbox, "mailbox"), when(q.Config.SelfDestruct, "self-destructs"))
}

// selectorState names whatever keeps a selector or consumer from working as usual.
func selectorState(s graph.SelectorStats) string {
	var trouble string
	if s.Consumer != nil {
		trouble = join(", ", when(!s.Consumer.Attached, "not attached"), s.Consumer.Status.Trouble)
	}
	return join(", ",
		when(s.Paused, "paused"),
		when(s.TargetMissing, "target missing"),
		when(len(s.WaitsForRoom) > 0, "waits for room in "+strings.Join(s.WaitsForRoom, ", ")),
		when(s.Missed > 0, phrase.Number(s.Missed)+" missed"),
		when(s.FilterErrors > 0, phrase.Count(s.FilterErrors, "filter error")),
		trouble)
}
