package console

import (
	"cmp"
	"maps"
	"slices"

	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/access"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

const mostEdges = 200

// A detail is all that the page shows of the selected queue, apart from its messages.
type detail struct {
	Name         string      `json:"name"`
	Stats        queue.Stats `json:"stats"`
	Summary      string      `json:"summary"`
	Findings     []finding   `json:"findings"`
	MoreFindings int         `json:"more_findings"`
	// Selectors lead out of the queue or into it.
	Selectors []namedSelector `json:"selectors"`
	Producers []namedProducer `json:"producers"`
	Omitted   int             `json:"omitted"`
	// DeadLetters names the queues in which to look for its exceptions. It is
	// among them itself if it receives those of others.
	DeadLetters []string `json:"dead_letters"`
	IsAdmin     bool     `json:"is_admin"`
	CanPublish  bool     `json:"can_publish"`
	CanConsume  bool     `json:"can_consume"`
}

type namedSelector struct {
	Name string `json:"name"`
	graph.SelectorStats
	CanChange bool `json:"can_change"`
}

type namedProducer struct {
	Name string `json:"name"`
	graph.ProducerStats
}

// describe reports rights only so that the page offers nothing in vain: the API enforces them.
func describe(stats *graph.Stats, u *access.User, name string) *detail {
	d := &detail{
		Name: name, Stats: stats.Queues[name], Selectors: []namedSelector{}, Producers: []namedProducer{},
		DeadLetters: deadLetterQueues(stats, u, name),
		IsAdmin:     u.IsAdmin(), CanPublish: u.Can(access.Publish, name), CanConsume: u.Can(access.Consume, name),
	}
	why, _ := stats.Why(name) // it fails only for an unknown name
	d.Summary, d.Findings, d.MoreFindings = why.Summary, mergeAlike(why.Findings), why.Omitted
	for selectorName, s := range stats.Selectors {
		if s.From == name || s.Target == name {
			owns := s.Consumer != nil && s.Consumer.Owner == u.Name && u.Can(access.Consume, s.From)
			d.Selectors = append(d.Selectors, namedSelector{selectorName, s, owns || u.Can(access.Admin, s.From)})
		}
	}
	for producerName, p := range stats.Producers {
		if p.Queue == name {
			d.Producers = append(d.Producers, namedProducer{producerName, p})
		}
	}
	slices.SortFunc(d.Selectors, func(a, b namedSelector) int {
		return cmp.Or(cmp.Compare(a.place(name), b.place(name)), cmp.Compare(a.Name, b.Name))
	})
	slices.SortFunc(d.Producers, func(a, b namedProducer) int { return cmp.Compare(a.Name, b.Name) })
	d.Omitted = max(0, len(d.Selectors)-mostEdges) + max(0, len(d.Producers)-mostEdges)
	d.Selectors, d.Producers = d.Selectors[:min(len(d.Selectors), mostEdges)], d.Producers[:min(len(d.Producers), mostEdges)]
	return d
}

// place lists the ways out first, and among them the exception selectors last.
func (s *namedSelector) place(queueName string) int {
	switch {
	case s.From != queueName:
		return 2
	case s.When != "":
		return 1
	}
	return 0
}

// deadLetterQueues names no other queue for one that never raised an exception, which spares a search.
func deadLetterQueues(stats *graph.Stats, u *access.User, name string) []string {
	raised := len(stats.Queues[name].Exceptions) > 0
	places := map[string]bool{queue.DeadLetter: raised || name == queue.DeadLetter}
	for _, s := range stats.Selectors {
		if s.When != "" && s.Target != selector.ByAddress && (s.Target == name || s.From == name && raised) {
			places[s.Target] = true
		}
	}
	maps.DeleteFunc(places, func(place string, wanted bool) bool {
		q := stats.Queues[place]
		return !wanted || !u.Can(access.Consume, place) || q.Waiting == 0
	})
	return append([]string{}, slices.Sorted(maps.Keys(places))...)
}
