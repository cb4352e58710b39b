package render

import (
	"fmt"
	"slices"
	"strings"

	"github.com/queuegraph/qengine/selector"
)

const (
	markColour = "#d1242f"
	widestNote = 60
)

func (l *Link) action() string {
	return join(" ", string(l.Operation), when(l.When != "", "on "+string(l.When)))
}

// label leaves out a name that the node at the link's end shows already.
func (p *Picture) label(l *Link) []string {
	return append(notes(join(": ", when(p.byID[l.To].Kind != ConsumerNode, l.Selector), l.action())), l.Notes...)
}

// Text lists each queue, upstream ones first, with the ways into it from outside and all the ways out.
func (p *Picture) Text() string {
	inbound, outbound := map[string][]*Link{}, map[string][]*Link{}
	for _, l := range p.Links {
		if p.byID[l.From].Kind == QueueNode {
			outbound[l.From] = append(outbound[l.From], l)
		} else {
			inbound[l.To] = append(inbound[l.To], l)
		}
	}
	name := func(id string) string {
		n := p.byID[id]
		return join(" ", when(n.Kind == ConsumerNode || n.Kind == ProducerNode, string(n.Kind)), n.Name)
	}
	var out strings.Builder
	for _, n := range p.queuesInFlowOrder(outbound) {
		out.WriteString(Line(join("  ", n.Name, when(len(n.Notes) > 0, "("+strings.Join(n.Notes, ", ")+")"), when(n.Marked, "<< bottleneck"))) + "\n")
		ways := NewTable()
		for _, l := range inbound[n.ID] {
			ways.Add("<-", name(l.From), strings.Join(l.Notes, ", "))
		}
		for _, l := range outbound[n.ID] {
			ways.Add("->", name(l.To), strings.Join(p.label(l), ", "))
		}
		out.WriteString(ways.Indented("  "))
	}
	return out.String()
}

// queuesInFlowOrder puts each queue after all that feed it, as far as cycles allow.
func (p *Picture) queuesInFlowOrder(outbound map[string][]*Link) []*Node {
	var order []*Node
	seen := map[string]bool{}
	var visit func(n *Node)
	visit = func(n *Node) {
		if n.Kind != QueueNode || seen[n.ID] {
			return
		}
		seen[n.ID] = true
		for _, l := range slices.Backward(outbound[n.ID]) {
			visit(p.byID[l.To])
		}
		order = append(order, n)
	}
	fed := map[string]bool{}
	for _, links := range outbound {
		for _, l := range links {
			fed[l.To] = true
		}
	}
	// The order is reversed at the end, so what is visited first comes last.
	for _, now := range []func(*Node) bool{
		func(n *Node) bool { return !fed[n.ID] && len(outbound[n.ID]) == 0 },
		func(n *Node) bool { return !fed[n.ID] },
		func(*Node) bool { return true },
	} {
		for _, n := range slices.Backward(p.Nodes) {
			if now(n) {
				visit(n)
			}
		}
	}
	slices.Reverse(order)
	return order
}

// DOT returns the picture for Graphviz. Nodes have the ids node-0, node-1 and
// so on, and links link-0 and so on, by their places in the picture. Each has
// its kind or operation as a class, and "marked" if it is.
func (p *Picture) DOT() string {
	var out strings.Builder
	out.WriteString("digraph qengine {\n  rankdir=LR\n  node [fontname=\"Helvetica\" fontsize=12]\n  edge [fontname=\"Helvetica\" fontsize=10]\n")
	shapes := map[Kind]string{QueueNode: "box", ConsumerNode: "ellipse", ProducerNode: "ellipse", PeerNode: "hexagon", AddressNode: "plaintext"}
	marked := fmt.Sprintf(" color=%q penwidth=2", markColour)
	index := p.index()
	for i, n := range p.Nodes {
		fmt.Fprintf(&out, "  n%d [id=\"node-%d\" class=%q shape=%s label=%s%s%s]\n", i, i, join(" ", string(n.Kind), when(n.Marked, "marked")),
			shapes[n.Kind], dotLabel(append([]string{n.Name}, n.Notes...)), when(n.Kind == QueueNode, " style=rounded"), when(n.Marked, marked))
	}
	for i, l := range p.Links {
		fmt.Fprintf(&out, "  n%d -> n%d [id=\"link-%d\" class=%q label=%s%s%s%s]\n", index[l.From], index[l.To], i,
			join(" ", "link", string(l.Operation), when(l.When != "", "exception"), when(l.Marked, "marked")), dotLabel(p.label(l)),
			when(l.Operation == selector.Copy, " style=dashed"), when(l.When != "", " style=dotted"), when(l.Marked, marked))
	}
	return out.String() + "}\n"
}

func dotLabel(lines []string) string {
	// Graphviz reads entities in plain labels too.
	escaper := strings.NewReplacer(`\`, `\\`, `"`, `\"`, "&", "&amp;")
	escaped := make([]string, len(lines))
	for i, line := range lines {
		escaped[i] = escaper.Replace(Cut(Line(line), widestNote))
	}
	return `"` + strings.Join(escaped, `\n`) + `"`
}

// Mermaid returns the picture as a Mermaid flowchart.
func (p *Picture) Mermaid() string {
	var out, marks strings.Builder
	out.WriteString("flowchart LR\n")
	shapes := map[Kind]string{QueueNode: "(%s)", ConsumerNode: "([%s])", ProducerNode: "([%s])", PeerNode: "{{%s}}", AddressNode: "[/%s/]"}
	for i, n := range p.Nodes {
		fmt.Fprintf(&out, "  n%d%s\n", i, fmt.Sprintf(shapes[n.Kind], mermaidLabel(append([]string{n.Name}, n.Notes...))))
		marks.WriteString(when(n.Marked, fmt.Sprintf("  style n%d stroke:%s,stroke-width:2px\n", i, markColour)))
	}
	index := p.index()
	for i, l := range p.Links {
		arrow := "-->"
		if l.Operation == selector.Copy || l.When != "" {
			arrow = "-.->"
		}
		label := p.label(l)
		fmt.Fprintf(&out, "  n%d %s%s n%d\n", index[l.From], arrow, when(len(label) > 0, "|"+mermaidLabel(label)+"|"), index[l.To])
		marks.WriteString(when(l.Marked, fmt.Sprintf("  linkStyle %d stroke:%s,stroke-width:2px\n", i, markColour)))
	}
	return out.String() + marks.String()
}

// mermaidLabel writes as an entity whatever Mermaid could take for its own syntax, Markdown or HTML.
func mermaidLabel(lines []string) string {
	var out strings.Builder
	for i, line := range lines {
		out.WriteString(when(i > 0, "<br>"))
		for _, r := range Cut(Line(line), widestNote) {
			if strings.ContainsRune("\"#$%&*;<>@[\\]_`{|}~", r) {
				fmt.Fprintf(&out, "#%d;", r)
			} else {
				out.WriteRune(r)
			}
		}
	}
	return `"` + out.String() + `"`
}

func (p *Picture) index() map[string]int {
	index := make(map[string]int, len(p.Nodes))
	for i, n := range p.Nodes {
		index[n.ID] = i
	}
	return index
}
