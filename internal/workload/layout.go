package workload

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

// declarers is how many declarations share a sync.
const declarers = 128

// A layout is the graph of one run, under names that nothing else has.
type layout struct {
	prefix          string
	entries, exits  []string
	others          []string
	selectors       []selector.Config
	addresses       []string
	config, entryAs queue.Config
}

func newLayout(w Workload) *layout {
	l := &layout{prefix: "bench-" + strings.ToLower(rand.Text()[:6]) + "."}
	l.config = queue.Config{Memory: w.Memory, Limit: 1 << 40, LimitBytes: 1 << 50}
	l.entryAs = l.config
	names := func(kind string, n int) (list []string) {
		for i := range n {
			list = append(list, fmt.Sprint(l.prefix, kind, i))
		}
		return list
	}
	l.entries, l.others = names("in", max(1, w.Queues)), names("idle", w.IdleQueues)
	l.exits = l.entries
	from := l.entries[0]
	for _, to := range names("hop", w.Hops) {
		l.selectors = append(l.selectors, selector.Config{Name: to, From: from, Move: to, Credit: Window})
		l.others, l.exits, from = append(l.others, to), []string{to}, to
	}
	if w.Copies > 0 {
		l.entryAs.Topic, l.exits = true, names("copy", w.Copies)
		l.others = append(l.others, l.exits...)
		for _, to := range l.exits {
			l.selectors = append(l.selectors, selector.Config{Name: to, From: from, Copy: to})
		}
	}
	if l.addresses = names("address", w.Selectors); w.Selectors > 0 {
		l.exits = names("sorted", 1)
		l.others = append(l.others, l.exits...)
		for _, address := range l.addresses {
			l.selectors = append(l.selectors, selector.Config{Name: address, From: from, Match: address, Move: l.exits[0]})
		}
	}
	return l
}

func forEach[T any](items []T, f func(T) error) error {
	var g errgroup.Group
	g.SetLimit(declarers)
	for _, item := range items {
		g.Go(func() error { return f(item) })
	}
	return g.Wait()
}

func (l *layout) declare(ctx context.Context, t Target) error {
	if err := forEach(l.entries, func(name string) error { return t.DeclareQueue(ctx, name, l.entryAs) }); err != nil {
		return err
	}
	if err := forEach(l.others, func(name string) error { return t.DeclareQueue(ctx, name, l.config) }); err != nil {
		return err
	}
	return forEach(l.selectors, func(config selector.Config) error { return t.DeclareSelector(ctx, config) })
}

// checkEmpty finds a message that was acked and is still there, or was stored twice.
func (l *layout) checkEmpty(ctx context.Context, t Target) error {
	stats, err := t.Stats(ctx)
	if err != nil {
		return err
	}
	for name, q := range stats.Queues {
		if left := q.Waiting + q.Outstanding; left > 0 && strings.HasPrefix(name, l.prefix) {
			return fmt.Errorf("queue %s still has %d messages after every one was acked", name, left)
		}
	}
	return nil
}

func (l *layout) remove(ctx context.Context, t Target) error {
	return forEach(append(l.others, l.entries...), func(name string) error {
		if err := t.DeleteQueue(ctx, name, queue.DeleteOptions{Discard: true}); !errors.Is(err, queue.ErrNoQueue) {
			return err
		}
		return nil
	})
}
