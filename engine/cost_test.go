package engine_test

import (
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/engine"
	"github.com/queuegraph/qengine/internal/onstore"
	"github.com/queuegraph/qengine/internal/store"
	"github.com/queuegraph/qengine/queue"
)

// A meter passes batches through an engine in lockstep, so that what it counts does not depend on timing.
type meter struct {
	*engine.Engine
	consumer *engine.Consumer
	logSyncs atomic.Int64
}

func newMeter(t *testing.T, hops int, config queue.Config) *meter {
	m := &meter{}
	s, err := store.Open(t.TempDir(), store.Options{FS: errorfs.Wrap(vfs.Default, errorfs.InjectorFunc(func(op errorfs.Op) error {
		if (op.Kind == errorfs.OpFileSync || op.Kind == errorfs.OpFileSyncData) && strings.HasSuffix(op.Path, ".log") {
			m.logSyncs.Add(1)
		}
		return nil
	}))})
	check(t, err)
	m.Engine, err = onstore.Open[*engine.Engine](s, engine.Options{})
	check(t, err)
	t.Cleanup(func() { check(t, m.Close()) })
	m.consumer, err = m.Consume(t.Context(), chain(t, m.Engine, hops, config), engine.ConsumerConfig{Credit: window})
	check(t, err)
	return m
}

// pass publishes a batch, and acks all of it in one commit.
func (m *meter) pass(t *testing.T, batch []queue.Message, tags []uint64) {
	_, err := m.PublishBatch(t.Context(), "q0", batch)
	check(t, err)
	for i := range batch {
		d, err := m.consumer.Next(t.Context())
		check(t, err)
		tags[i] = d.Tag
	}
	_, err = m.consumer.Settle(t.Context(), edge.Settlement{Ack: tags})
	check(t, err)
}

func raceDetector() bool {
	info, _ := debug.ReadBuildInfo()
	return slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

func TestCostOfAMessage(t *testing.T) {
	const rounds = 20
	for _, c := range []struct {
		name        string
		hops, batch int
		memory      bool
		// A round has a sync for its publishes and one for its acks.
		syncsPerRound   int64
		mostAllocations float64
		mostBytes       float64
	}{
		{"one queue", 0, 1000, false, 2, 1.3, 1100},
		{"three hops", 3, 1000, false, 2, 1.3, 1100},
		{"memory", 0, 1000, true, 0, 1.3, 800},
		{"alone", 0, 1, false, 2, 60, 16_000},
	} {
		t.Run(c.name, func(t *testing.T) {
			m := newMeter(t, c.hops, queue.Config{Memory: c.memory})
			batch, tags, body := make([]queue.Message, c.batch), make([]uint64, c.batch), randomBody(128)
			for i := range batch {
				batch[i].Body = body
			}
			for range 5 { // fills the spares
				m.pass(t, batch, tags)
			}
			var before, after runtime.MemStats
			syncsBefore := m.logSyncs.Load()
			runtime.ReadMemStats(&before)
			for range rounds {
				m.pass(t, batch, tags)
			}
			runtime.ReadMemStats(&after)

			// Pebble adds a sync when it starts a new log.
			if syncs, least := m.logSyncs.Load()-syncsBefore, rounds*c.syncsPerRound; syncs < least || syncs > least+4*c.syncsPerRound {
				t.Errorf("%d rounds took %d syncs, want %d in each", rounds, syncs, c.syncsPerRound)
			}
			messages := float64(rounds * c.batch)
			allocations, bytes := float64(after.Mallocs-before.Mallocs)/messages, float64(after.TotalAlloc-before.TotalAlloc)/messages
			t.Logf("%.2f allocations and %.0f bytes a message", allocations, bytes)
			if raceDetector() { // it makes sync.Pool forget, so Pebble allocates its batches anew
				bytes /= 2
			}
			if allocations > c.mostAllocations || bytes > c.mostBytes {
				t.Errorf("want at most %g allocations and %g bytes", c.mostAllocations, c.mostBytes)
			}
		})
	}
}
