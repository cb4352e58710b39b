package console

import (
	"fmt"
	"maps"
	"slices"
	"testing"

	"github.com/queuegraph/qengine/credit"
	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/access"
	"github.com/queuegraph/qengine/internal/render"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

// lines returns the stats of so many queues, in lines of five.
func lines(count int) *graph.Stats {
	stats := &graph.Stats{Queues: map[string]queue.Stats{}, Selectors: map[string]graph.SelectorStats{}, Producers: map[string]graph.ProducerStats{}}
	for i := range count {
		name := fmt.Sprintf("q%04d", i)
		stats.Queues[name] = queue.Stats{Config: queue.Config{Limit: 100, LimitBytes: 1000}}
		if i%5 > 0 {
			stats.Selectors["to-"+name] = graph.SelectorStats{From: fmt.Sprintf("q%04d", i-1), Operation: selector.Move, Target: name, Account: credit.Account{Window: 8}}
		}
	}
	return stats
}

// look returns a view and its drawing. Each gets stats of its own, since it changes them.
func look(t *testing.T, stats *graph.Stats, peers []render.Peer, r Request) (View, *Drawing) {
	t.Helper()
	r.User = access.Anyone()
	again := *stats
	again.Queues, again.Selectors, again.Producers = maps.Clone(stats.Queues), maps.Clone(stats.Selectors), maps.Clone(stats.Producers)
	c := New()
	v := c.View(stats, peers, r)
	d, err := c.Draw(t.Context(), &again, peers, r)
	if err != nil || d.Trouble != "" || d.Shape != v.Shape || len(d.Links) != len(v.Links) {
		t.Fatalf("the view of %s with %d links is drawn as %.200v: %v", v.Shape, len(v.Links), d, err)
	}
	return v, d
}

func (d *Drawing) titles() (titles []string) {
	for _, n := range d.Nodes {
		titles = append(titles, n.Title)
	}
	return titles
}

func TestNewFiguresNeedNoNewDrawing(t *testing.T) {
	idle, _ := look(t, lines(10), nil, Request{})
	stats := lines(10)
	stats.Queues["q0000"] = queue.Stats{Config: queue.Config{Limit: 100, LimitBytes: 1000}, Waiting: 10, Ready: 10, Bytes: 500}
	if busy, _ := look(t, stats, nil, Request{}); busy.Shape != idle.Shape || busy.Queues[0].Fill != 0.5 {
		t.Errorf("new figures made a new shape (%v), or the fill %v is not that of the nearer limit", busy.Shape != idle.Shape, busy.Queues[0].Fill)
	}
	if grown, d := look(t, lines(11), nil, Request{}); grown.Shape == idle.Shape || len(d.Nodes) != 11 {
		t.Errorf("a new queue left the shape as it was, or %d are drawn", len(d.Nodes))
	}
}

func TestACrowdIsOneBox(t *testing.T) {
	stats := lines(1)
	for i := range 200 {
		stats.Selectors[fmt.Sprint("c", i)] = graph.SelectorStats{
			From: "q0000", Operation: selector.Move, Account: credit.Account{Window: 4, Outstanding: 1, Lent: 3}, Credit: 3, Consumer: &graph.ConsumerStats{Attached: true},
		}
		stats.Producers[fmt.Sprint("p", i)] = graph.ProducerStats{Queue: "q0000"}
	}
	v, d := look(t, stats, nil, Request{Queue: "q0000"})
	if titles := d.titles(); !slices.Equal(titles, []string{"q0000", "200 consumers", "200 producers"}) {
		t.Errorf("drawn are %q", titles)
	}
	if l := v.Links[d.Links[0].ID]; l.Window != 800 || l.Outstanding != 200 || l.Passed != 600 || len(v.Selected.Selectors) != 200 {
		t.Errorf("the crowd's link is %+v, and %d of it are listed", l, len(v.Selected.Selectors))
	}
}

func TestAHubDoesNotFlattenTheDrawing(t *testing.T) {
	stats := lines(501)
	for i := range 100 { // q0500 feeds every line, and takes its dead letters
		stats.Selectors[fmt.Sprint("feed", i)] = graph.SelectorStats{From: "q0500", Operation: selector.Move, Target: fmt.Sprintf("q%04d", 5*i)}
		stats.Selectors[fmt.Sprint("poison", i)] = graph.SelectorStats{From: fmt.Sprintf("q%04d", 5*i+4), Operation: selector.Move, When: selector.DeadLetter, Target: "q0500"}
	}
	_, d := look(t, stats, nil, Request{})
	if d.Width > 3*d.Height || d.Height > 3*d.Width || d.Nodes[500].Repeats != 2*(100-joinedOfHub) {
		t.Errorf("the drawing is %v by %v, and the hub has %d repeats", d.Width, d.Height, d.Nodes[500].Repeats)
	}
	for _, l := range d.Links {
		if s := stats.Selectors[l.Selector]; d.Nodes[l.From].Title != s.From || d.Nodes[l.To].Title != s.Target {
			t.Fatalf("%s is drawn from %s to %s", l.Selector, d.Nodes[l.From].Title, d.Nodes[l.To].Title)
		}
	}
}

func TestAlikeFindingsAreToldOnce(t *testing.T) {
	slow := graph.Finding{Cause: graph.CauseSlowConsumer, Queue: "a"}
	merged := mergeAlike([]graph.Finding{slow, {Cause: graph.CauseSlowConsumer, Queue: "b"}, slow, {Cause: graph.CausePaused, Queue: "a"}, slow})
	if len(merged) != 3 || merged[0].Alike != 2 || merged[1].Alike+merged[2].Alike != 0 {
		t.Errorf("got %+v", merged)
	}
}

func TestEachWayInHasItsOwnProducersFigures(t *testing.T) {
	stats := lines(1)
	for name, p := range map[string]graph.ProducerStats{
		"app":        {Account: credit.Account{Lent: 1}},
		"bridge":     {Account: credit.Account{Lent: 10}, Status: graph.EdgeStatus{Kind: "nats", Peer: "shop.>", Trouble: "it is down"}},
		"sequence-1": {Account: credit.Account{Lent: 100}, Status: graph.EdgeStatus{Kind: "wsrm"}},
		"sequence-2": {Account: credit.Account{Lent: 1000}, Status: graph.EdgeStatus{Kind: "wsrm"}},
	} {
		p.Queue = "q0000"
		stats.Producers[name] = p
	}
	peers := []render.Peer{{Kind: "wsrm", Name: "/rm", Queue: "q0000", Inbound: true}, {Kind: "nats", Name: "shop.>", Queue: "q0000", Inbound: true}}
	v, d := look(t, stats, peers, Request{})
	got := map[string]linkFigures{}
	for _, l := range d.Links {
		got[d.Nodes[l.From].Title] = v.Links[l.ID]
	}
	want := map[string]linkFigures{"app": {Passed: 1}, "NATS shop.>": {Passed: 10, Note: "in trouble", Trouble: "stuck"}, "WS-RM /rm": {Passed: 1100}}
	if !maps.Equal(got, want) {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestAHugeGraphIsCutAndEveryQueueCanBeReached(t *testing.T) {
	const count, last = 3000, "q2999"
	v, d := look(t, lines(count), nil, Request{})
	if len(d.Nodes) != mostDrawnQueues || v.Undrawn != count-mostDrawnQueues || len(v.Queues) != mostListed || v.QueueCount != count || v.RefreshMS <= 10_000 {
		t.Errorf("%d drawn, %d not, %d of %d listed, every %d ms", len(d.Nodes), v.Undrawn, len(v.Queues), v.QueueCount, v.RefreshMS)
	}
	v, d = look(t, lines(count), nil, Request{Search: "Q2999", Queue: "q2502"})
	if v.Queues[len(v.Queues)-1].Name != last || !slices.Contains(d.titles(), "q2500") {
		t.Error("the search does not find the last queue, or the selected one's line is not drawn")
	}
	v, d = look(t, lines(count), nil, Request{Queue: "q2997", Focus: true})
	if titles := d.titles(); !slices.Equal(titles, []string{"q2995", "q2996", "q2997", "q2998", last}) || v.Undrawn != 0 {
		t.Errorf("in focus are %q, and %d are not drawn", titles, v.Undrawn)
	}
}
