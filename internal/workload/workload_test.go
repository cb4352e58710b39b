package workload_test

import (
	"context"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/engine"
	"github.com/queuegraph/qengine/internal/workload"
	"github.com/queuegraph/qengine/queue"
)

func open(t *testing.T) *engine.Engine {
	t.Helper()
	e, err := engine.Open("", engine.Options{InMemory: true})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = e.Close() })
	return e
}

func TestEveryWorkloadDeliversAndClearsAway(t *testing.T) {
	e := open(t)
	for _, w := range append(workload.Standard(),
		workload.Workload{Name: "queues", BodyBytes: 16, Queues: 7, IdleQueues: 3},
		workload.Workload{Name: "selectors", BodyBytes: 16, Selectors: 7},
	) {
		w.Count = 300
		var progress atomic.Int64
		result, err := workload.Run(t.Context(), e, w, &progress)
		if err != nil {
			t.Fatalf("%s: %v", w.Name, err)
		}
		if want := w.Deliveries(); int(progress.Load()) != want || len(result.Latencies) != want {
			t.Errorf("%s: progress %d and %d latencies, want %d", w.Name, progress.Load(), len(result.Latencies), want)
		}
	}
	if stats, err := e.Stats(t.Context()); err != nil || len(stats.Queues) != 1 || len(stats.Selectors) != 0 {
		t.Errorf("left behind: %v, %v (%v)", stats.Queues, stats.Selectors, err)
	}
}

// stutterer publishes every message twice.
type stutterer struct{ *engine.Engine }

func (s stutterer) PublishAsync(ctx context.Context, name string, m queue.Message, _ ...edge.PublishOption) edge.Pending {
	s.Engine.PublishAsync(ctx, name, m)
	return s.Engine.PublishAsync(ctx, name, m)
}

func TestARepeatedMessageFailsTheRun(t *testing.T) {
	_, err := workload.Run(t.Context(), stutterer{open(t)}, workload.Workload{Count: 10, BodyBytes: 16}, new(atomic.Int64))
	if err == nil || !strings.Contains(err.Error(), "arrived twice") {
		t.Fatalf("got %v, want a message that arrived twice", err)
	}
}
