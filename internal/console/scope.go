package console

import (
	"fmt"
	"maps"
	"slices"

	"github.com/queuegraph/qengine/graph"
)

const (
	mostDrawnQueues = 1000
	mostDrawnEdges  = 3000
	// A queue with more consumers or producers than this gets one box for them.
	mostApart = 3
)

// chooseDrawn returns the queues to draw, and how many more there was no room for.
func chooseDrawn(stats *graph.Stats, ranked []string, r Request) (drawn map[string]bool, undrawn int) {
	wanted := ranked
	switch _, selected := stats.Queues[r.Queue]; {
	case selected && r.Focus:
		wanted = related(stats, r.Queue)
	case selected && len(ranked) > mostDrawnQueues:
		wanted = append(related(stats, r.Queue), ranked...)
	}
	drawn, left := map[string]bool{}, map[string]bool{}
	for _, name := range wanted {
		if len(drawn) < mostDrawnQueues {
			drawn[name] = true
		} else if !drawn[name] {
			left[name] = true
		}
	}
	return drawn, len(left)
}

// related lists a queue and those downstream and upstream of it, nearest first.
func related(stats *graph.Stats, name string) []string {
	down, up := map[string][]string{}, map[string][]string{}
	for _, s := range stats.Selectors {
		if _, known := stats.Queues[s.Target]; known {
			down[s.From], up[s.Target] = append(down[s.From], s.Target), append(up[s.Target], s.From)
		}
	}
	distances := map[string]int{name: 0}
	for _, ways := range []map[string][]string{down, up} {
		for todo := []string{name}; len(todo) > 0; todo = todo[1:] {
			for _, next := range slices.Sorted(slices.Values(ways[todo[0]])) {
				if _, seen := distances[next]; !seen {
					distances[next], todo = distances[todo[0]]+1, append(todo, next)
				}
			}
		}
	}
	return slices.SortedStableFunc(slices.Values(slices.Sorted(maps.Keys(distances))), func(a, b string) int { return distances[a] - distances[b] })
}

// narrow removes from stats what is not drawn. A selector into a queue that the
// user cannot see, or that does not exist, stays.
func narrow(stats *graph.Stats, drawn map[string]bool) {
	maps.DeleteFunc(stats.Selectors, func(_ string, s graph.SelectorStats) bool {
		_, known := stats.Queues[s.Target]
		return !drawn[s.From] || known && !drawn[s.Target]
	})
	maps.DeleteFunc(stats.Producers, func(_ string, p graph.ProducerStats) bool { return !drawn[p.Queue] })
	for name := range stats.Queues {
		if !drawn[name] {
			delete(stats.Queues, name)
		}
	}
}

// A crowd is the box that stands for many consumers or producers.
type crowd struct {
	title string
	count int
}

// foldCrowds replaces each crowd in stats by one member that has their sums. It
// returns the crowds, and the crowd of each consumer, by that member's name.
// Such a name has a space, so it is nobody else's.
func foldCrowds(stats *graph.Stats) (crowds map[string]crowd, crowdOf map[string]string) {
	crowds, crowdOf = map[string]crowd{}, map[string]string{}
	consumers, producers := map[string][]string{}, map[string][]string{}
	for name, s := range stats.Selectors {
		if s.Consumer != nil && s.Consumer.Status.Peer == "" {
			key := fmt.Sprintf("%s consumers of %s", s.Operation, s.From)
			consumers[key] = append(consumers[key], name)
		}
	}
	for key, names := range consumers {
		if len(names) <= mostApart {
			continue
		}
		sum := graph.SelectorStats{Paused: true, Consumer: &graph.ConsumerStats{}}
		for _, name := range names {
			s := stats.Selectors[name]
			sum.From, sum.Operation, sum.Paused = s.From, s.Operation, sum.Paused && s.Paused
			sum.Window, sum.Outstanding, sum.Lent, sum.Copied = sum.Window+s.Window, sum.Outstanding+s.Outstanding, sum.Lent+s.Lent, sum.Copied+s.Copied
			sum.Consumer.Attached = sum.Consumer.Attached || s.Consumer.Attached
			crowdOf[name] = key
			delete(stats.Selectors, name)
		}
		stats.Selectors[key], crowds[key] = sum, crowd{"consumers", len(names)}
	}

	for name, p := range stats.Producers {
		if p.Status.Kind == "" && p.Status.Peer == "" {
			producers["producers of "+p.Queue] = append(producers["producers of "+p.Queue], name)
		}
	}
	for key, names := range producers {
		if len(names) <= mostApart {
			continue
		}
		var sum graph.ProducerStats
		for _, name := range names {
			p := stats.Producers[name]
			sum.Queue, sum.Window, sum.Outstanding = p.Queue, sum.Window+p.Window, sum.Outstanding+p.Outstanding
			delete(stats.Producers, name)
		}
		stats.Producers[key], crowds[key] = sum, crowd{"producers", len(names)}
	}
	return crowds, crowdOf
}

// trimEdges keeps the first selectors and producers by name, and returns how many it removed.
func trimEdges(stats *graph.Stats) int { return trim(stats.Selectors) + trim(stats.Producers) }

func trim[T any](byName map[string]T) int {
	surplus := len(byName) - mostDrawnEdges
	if surplus <= 0 {
		return 0
	}
	for _, name := range slices.Sorted(maps.Keys(byName))[mostDrawnEdges:] {
		delete(byName, name)
	}
	return surplus
}
