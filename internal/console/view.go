package console

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/queuegraph/qengine/credit"
	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/access"
	"github.com/queuegraph/qengine/internal/console/layout"
	"github.com/queuegraph/qengine/internal/render"
	"github.com/queuegraph/qengine/internal/suggest"
	"github.com/queuegraph/qengine/queue"
)

const (
	mostListed      = 2000
	mostBottlenecks = 50
	// A page refreshes every second, and a second later for each so many queues and
	// edges, so that its share of the engine's time does not grow with the graph.
	partsPerSecond = 400
	slowestRefresh = time.Minute
)

// A Console makes views and drawings. It is safe for concurrent use.
type Console struct {
	arranger *layout.Arranger
}

// New returns a Console.
func New() *Console { return &Console{layout.NewArranger()} }

// A Request is what a page asks for at each refresh.
type Request struct {
	User *access.User
	// Queue is the selected one, if any. With Focus, only what is upstream and downstream of it is drawn.
	Queue string
	Focus bool
	// Search keeps the list to the names that contain it, where there are too many to send.
	Search string
}

// A View is one refresh of the page. Counts are totals: the page makes rates of them.
type View struct {
	EngineID  string        `json:"engine_id"`
	Time      int64         `json:"time"` // in Unix milliseconds
	RefreshMS int64         `json:"refresh_ms"`
	User      string        `json:"user"`
	Totals    credit.Totals `json:"totals"`

	QueueCount int            `json:"queue_count"`
	Queues     []queueFigures `json:"queues"`
	// Shape tells the page whether the Drawing that it has still holds.
	Shape string                 `json:"shape"`
	Links map[string]linkFigures `json:"links"`
	// Undrawn counts the queues for which the drawing has no room, and UndrawnEdges the selectors and producers.
	Undrawn      int `json:"undrawn"`
	UndrawnEdges int `json:"undrawn_edges"`

	Bottlenecks     []finding `json:"bottlenecks"`
	BottleneckCount int       `json:"bottleneck_count"`
	Selected        *detail   `json:"selected,omitempty"`
	// Unknown says that the selected queue is not there, and which have a similar name.
	Unknown string `json:"unknown,omitempty"`
}

type queueFigures struct {
	Name        string `json:"name"`
	Waiting     int64  `json:"waiting"`
	Outstanding int64  `json:"outstanding"`
	Arrived     int64  `json:"arrived"`
	Paid        int64  `json:"paid"`
	// Fill is the share that is used of the nearer limit.
	Fill float32 `json:"fill"`
	// Trouble is "stuck" or "slow" where a bottleneck is.
	Trouble string `json:"trouble,omitempty"`
}

// View describes stats, which hold only what the user may see, and which it changes.
func (c *Console) View(stats *graph.Stats, peers []render.Peer, r Request) View {
	findings := stats.Bottlenecks()
	merged := mergeAlike(findings)
	parts := len(stats.Queues) + len(stats.Selectors) + len(stats.Producers)
	v := View{
		EngineID: stats.EngineID, Time: stats.Time.UnixMilli(), User: r.User.Name, Totals: stats.Totals,
		RefreshMS:   min(time.Duration(1+parts/partsPerSecond)*time.Second, slowestRefresh).Milliseconds(),
		QueueCount:  len(stats.Queues),
		Bottlenecks: merged[:min(len(merged), mostBottlenecks)], BottleneckCount: len(merged),
	}
	if _, known := stats.Queues[r.Queue]; known {
		v.Selected = describe(stats, r.User, r.Queue)
	} else if r.Queue != "" {
		v.Unknown = "There is no queue " + render.Cut(r.Queue, queue.MaxNameBytes) + suggest.Hint(r.Queue, maps.Keys(stats.Queues))
	}
	ranked := rank(stats, findings)
	drawn, undrawn := chooseDrawn(stats, ranked, r)
	v.Queues, v.Undrawn = list(stats, ranked, drawn, findings, r), undrawn

	s := newScene(stats, drawn, peers, findings)
	v.Shape, v.Links, v.UndrawnEdges = s.shape(), s.figures(), s.trimmed
	return v
}

// rank puts first the queues that matter most where not all fit: stuck ones, and then those with messages.
func rank(stats *graph.Stats, findings []graph.Finding) []string {
	weights := make(map[string]int64, len(stats.Queues))
	for name, q := range stats.Queues {
		weights[name] = min(q.Waiting+q.Outstanding, 1) // finer would redraw at every refresh
	}
	for _, f := range findings {
		if _, known := weights[f.Queue]; known && f.Stuck {
			weights[f.Queue] = 2
		}
	}
	return slices.SortedFunc(maps.Keys(weights), func(a, b string) int {
		return cmp.Or(cmp.Compare(weights[b], weights[a]), cmp.Compare(a, b))
	})
}

// list has the figures of every drawn queue, and of as many others as fit.
func list(stats *graph.Stats, ranked []string, drawn map[string]bool, findings []graph.Finding, r Request) []queueFigures {
	trouble := troubleByQueue(findings)
	figures, room := make([]queueFigures, 0, min(len(ranked), mostListed)), mostListed-len(drawn)
	for _, name := range ranked {
		if !drawn[name] {
			if room == 0 || len(ranked) > mostListed && !containsFold(name, r.Search) {
				continue
			}
			room--
		}
		q := stats.Queues[name]
		fill := max(float32(q.Waiting+q.Outstanding)/float32(max(q.Config.Limit, 1)), float32(q.Bytes)/float32(max(q.Config.LimitBytes, 1)))
		figures = append(figures, queueFigures{name, q.Waiting, q.Outstanding, q.Arrived, q.Paid, fill, trouble[name]})
	}
	slices.SortFunc(figures, func(a, b queueFigures) int { return cmp.Compare(a.Name, b.Name) })
	return figures
}

func containsFold(name, search string) bool {
	return strings.Contains(strings.ToLower(name), strings.ToLower(search))
}
