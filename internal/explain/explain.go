// Package explain gathers, from an engine or a client, what package graph needs to say why.
package explain

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/phrase"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

// A Source is an engine, near or far.
type Source interface {
	Stats(ctx context.Context) (graph.Stats, error)
	Peek(ctx context.Context, name string, options queue.PeekOptions) (queue.Page, error)
}

// Queue explains the named queue.
func Queue(ctx context.Context, source Source, name string) (graph.Explanation, error) {
	stats, err := source.Stats(ctx)
	if err != nil {
		return graph.Explanation{}, err
	}
	return stats.Why(name)
}

// Message explains the message with this id that is in the named queue, or has
// gone on from it. It looks at unprocessed messages first, and then in history.
func Message(ctx context.Context, source Source, name, id string) (graph.Explanation, error) {
	if id == "" {
		return graph.Explanation{}, queue.ErrInvalid.Withf("the id is empty: give the one from the message's receipt, or from a peek")
	}
	stats, err := source.Stats(ctx)
	if err != nil {
		return graph.Explanation{}, err
	}
	if _, known := stats.Queues[name]; !known {
		return stats.Why(name)
	}
	places := downstream(&stats, name)
	for _, history := range []bool{false, true} {
		for _, place := range places {
			entry, err := find(ctx, source, place, queue.PeekOptions{ID: id, History: history, Lent: !history})
			if err != nil && (place == name || !outOfReach(err)) {
				return graph.Explanation{}, err
			}
			if entry != nil {
				e, err := explainEntry(ctx, source, place, entry)
				e.Queue = name
				return e, err
			}
		}
	}
	return graph.Explanation{
		Queue: name, Findings: []graph.Finding{},
		Summary: fmt.Sprintf("No message with the id %s is in %s, or in any history there. It was processed or discarded, or never published.", id, phrase.List(places)),
	}, nil
}

func outOfReach(err error) bool {
	return errors.Is(err, queue.ErrForbidden) || errors.Is(err, queue.ErrNoQueue)
}

// explainEntry looks again where a lent message has got to, since only that queue knows what it waits for.
func explainEntry(ctx context.Context, source Source, place string, entry *queue.Entry) (graph.Explanation, error) {
	stats, err := source.Stats(ctx) // afresh, since the search may have taken a while
	if err != nil {
		return graph.Explanation{}, err
	}
	e := stats.WhyMessage(place, *entry)
	if e.Message.Queue == place || e.Message.Consumer != "" {
		return e, nil
	}
	further, err := find(ctx, source, e.Message.Queue, queue.PeekOptions{ID: entry.ID, Lent: true})
	if further != nil {
		return stats.WhyMessage(e.Message.Queue, *further), nil
	}
	if outOfReach(err) {
		err = nil
	}
	return e, err
}

func find(ctx context.Context, source Source, name string, options queue.PeekOptions) (*queue.Entry, error) {
	for options.Count = 1; ; {
		page, err := source.Peek(ctx, name, options)
		switch {
		case err != nil:
			return nil, err
		case len(page.Entries) > 0:
			return &page.Entries[0], nil
		case page.Next == 0:
			return nil, nil
		}
		options.From = page.Next
	}
}

// downstream lists the queues that a message can be moved to from the named one, nearest first.
func downstream(stats *graph.Stats, name string) []string {
	targets := map[string][]string{}
	for _, selectorName := range slices.Sorted(maps.Keys(stats.Selectors)) {
		if s := stats.Selectors[selectorName]; s.Operation != selector.Copy {
			targets[s.From] = append(targets[s.From], s.Target)
		}
	}
	places, listed := []string{name}, map[string]bool{name: true}
	for i := 0; i < len(places); i++ {
		for _, target := range append(targets[places[i]], queue.DeadLetter) {
			if _, exists := stats.Queues[target]; exists && !listed[target] {
				listed[target], places = true, append(places, target)
			}
		}
	}
	return places
}
