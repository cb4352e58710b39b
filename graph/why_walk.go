package graph

import (
	"fmt"
	"maps"
	"slices"

	"github.com/queuegraph/qengine/internal/phrase"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

// A walk goes downstream from one queue and gathers findings. It looks at each
// queue and selector once, so its cost follows the graph's size and not its shape.
type walk struct {
	stats *Stats
	asked string // the queue that sentences call "it"

	leaving    map[string][]outlet
	exceptions map[string]bool // the queues that receive them
	visited    map[string]bool
	judged     map[string]bool
	path       []Hop
	findings   []Finding
}

// An outlet is a selector or consumer, with its name.
type outlet struct {
	name string
	SelectorStats
}

func (o *outlet) takes() bool    { return o.Operation != selector.Copy }
func (o *outlet) ordinary() bool { return o.takes() && o.When == "" }

func newWalk(s *Stats, asked string) *walk {
	w := &walk{
		stats: s, asked: asked, leaving: map[string][]outlet{}, exceptions: map[string]bool{queue.DeadLetter: true},
		visited: map[string]bool{}, judged: map[string]bool{}, findings: []Finding{},
	}
	for _, name := range slices.Sorted(maps.Keys(s.Selectors)) {
		sel := s.Selectors[name]
		w.leaving[sel.From] = append(w.leaving[sel.From], outlet{name, sel})
		if sel.When != "" && sel.When != selector.Overflow {
			w.exceptions[sel.Target] = true
		}
	}
	return w
}

func (w *walk) report(f Finding) {
	f.Path = append([]Hop{}, w.path...)
	w.findings = append(w.findings, f)
}

func (w *walk) follow(hop Hop) {
	w.path = append(w.path, hop)
	w.visit(hop.To)
	w.path = w.path[:len(w.path)-1]
}

func (w *walk) visit(name string) {
	q, known := w.stats.Queues[name]
	if w.visited[name] {
		return
	}
	if w.visited[name] = true; !known {
		w.report(Finding{Cause: CauseHidden, Queue: name, Text: "What happens in " + name + " is hidden, since you have no right on it."})
		return
	}
	if q.Ready > 0 {
		w.checkReady(name, q)
	}
	if q.Parked > 0 {
		w.checkParked(name, fmt.Sprintf("%s has %s parked", name, phrase.Count(q.Parked, "exception")))
	}
	for _, o := range w.leaving[name] {
		overflowing := o.When == selector.Overflow && q.Full
		if o.Outstanding > 0 || o.trouble() != "" || overflowing && o.heldUp() {
			w.judge(o)
		}
		w.checkFilter(o, false)
	}
	w.checkWaits(name, q)
}

// checkReady finds out why messages that could be lent now are not.
func (w *walk) checkReady(name string, q queue.Stats) {
	var takers, wanting []outlet
	for _, o := range w.leaving[name] {
		if !o.ordinary() && o.When != selector.Default {
			continue
		}
		takers = append(takers, o)
		takesAll := o.When == "" && o.Match == "" && o.Filter == "" && o.Target != selector.ByAddress
		if o.Behind || takesAll || len(o.WaitsForRoom) > 0 {
			wanting = append(wanting, o)
		}
	}
	switch {
	case len(wanting) > 0:
		for _, o := range wanting {
			w.judge(o)
		}
	case len(takers) == 0 || w.exceptions[name]:
		w.reportNoTaker(name)
	default:
		for _, o := range takers {
			w.checkFilter(o, true)
		}
		w.reportNoMatch(name, fmt.Sprintf("the %s in %s", phrase.Count(q.Ready, "ready message"), name), takers)
	}
}

// waitForRoom follows a hop whose target is full.
func (w *walk) waitForRoom(hop Hop) {
	if start := slices.IndexFunc(w.path, func(h Hop) bool { return h.From == hop.To }); start >= 0 {
		w.path = append(w.path, hop)
		w.reportRing(w.path[start:])
		w.path = w.path[:len(w.path)-1]
		return
	}
	if _, known := w.stats.Queues[hop.To]; !known {
		w.follow(hop)
		return
	}
	w.path = append(w.path, hop)
	found := len(w.findings)
	w.reportFull(hop.To)
	w.visit(hop.To)
	// A full queue makes room by itself unless what it waits for is stuck.
	w.findings[found].Stuck = slices.ContainsFunc(w.findings[found+1:], func(f Finding) bool { return f.Stuck })
	w.path = w.path[:len(w.path)-1]
}

// checkParked follows the exceptions of a queue to where they cannot go.
func (w *walk) checkParked(name, subject string) {
	look := Fix{"See what is parked, and for which reason", phrase.Command("peek", name)}
	parked := Finding{Cause: CauseParked, Stuck: true, Queue: name, Fixes: []Fix{look}}
	for _, o := range w.leaving[name] {
		if o.When == selector.DeadLetter || o.When == selector.Default && o.Behind {
			parked.Text = fmt.Sprintf("%s until the %s selector %s can go on.", subject, o.When, o.name)
			w.report(parked)
			w.judge(o)
			return
		}
	}
	if name == queue.DeadLetter {
		parked.Text = subject + ": only a consumer or a redrive takes what has reached the hop limit."
		parked.Fixes = append(parked.Fixes, Fix{"Break the loop, then send them back", phrase.Command("redrive", name)})
		w.report(parked)
		return
	}
	parked.Text = fmt.Sprintf("%s until %s has room.", subject, queue.DeadLetter)
	w.report(parked)
	w.waitForRoom(Hop{From: name, To: queue.DeadLetter, Text: fmt.Sprintf("%s has no dead-letter selector, so its exceptions go to %s.", name, queue.DeadLetter)})
}

// checkInflow looks one step upstream, for whoever wonders why nothing arrives.
func (w *walk) checkInflow(name string) {
	w.checkProducers(func(p ProducerStats) bool { return p.Queue == name })
	if q := w.stats.Queues[name]; q.Waiting+q.Outstanding > 0 {
		return
	}
	for _, from := range slices.Sorted(maps.Keys(w.leaving)) {
		for _, o := range w.leaving[from] {
			if o.Target != name {
				continue
			}
			if o.Paused || o.takes() && o.Window == 0 {
				w.judge(o)
			}
			w.checkFilter(o, false)
		}
	}
}

func (w *walk) checkProducers(keep func(ProducerStats) bool) {
	for _, name := range slices.Sorted(maps.Keys(w.stats.Producers)) {
		if p := w.stats.Producers[name]; p.Status.Trouble != "" && keep(p) {
			w.report(Finding{
				Cause: CausePeer, Stuck: true, Queue: p.Queue, Producer: name, Fixes: peerFixes(p.Status),
				Text: fmt.Sprintf("%s producer %s%s is in trouble: %s", w.whose(p.Queue), name, peerOf(p.Status, "from"), phrase.Sentence(p.Status.Trouble)),
			})
		}
	}
}

// whose starts a sentence about something that belongs to the named queue.
func (w *walk) whose(name string) string {
	if name == w.asked {
		return "Its"
	}
	if name != "" && name[len(name)-1] == 's' {
		return name + "'"
	}
	return name + "'s"
}
