package engine_test

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/engine"
	"github.com/queuegraph/qengine/internal/link"
	"github.com/queuegraph/qengine/internal/onstore"
	"github.com/queuegraph/qengine/internal/store"
	"github.com/queuegraph/qengine/queue"
)

// A client sends a batch again, under the same key, each time the engine restarts.
func TestABatchThatWaitsLongerThanTheDedupeWindowIsStoredOnce(t *testing.T) {
	for name, c := range map[string]struct {
		options link.PublishOptions
		limit   int64
		rivals  int64 // that get into line first after each restart
		sends   int64 // until it is answered, or room is made
	}{
		"for room":           {link.PublishOptions{WaitForRoom: true}, 2, 0, 3},
		"behind another one": {link.PublishOptions{WaitForRoom: true}, 2, 1, 3},
		"for payment":        {link.PublishOptions{WaitUntilPaid: true}, 10, 0, 2},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				check := func(err error) {
					if t.Helper(); err != nil {
						t.Fatal(err)
					}
				}
				ctx, fs := t.Context(), vfs.NewMem()
				c.options.Key[0] = 1
				var e *engine.Engine
				for start := range c.sends {
					if e != nil {
						check(e.Close())
					}
					s, err := store.Open("data", store.Options{FS: fs})
					check(err)
					e, err = onstore.Open[*engine.Engine](s, engine.Options{})
					check(err)
					check(e.DeclareQueue(ctx, "q", queue.Config{Limit: c.limit}))
					for range min(start, c.rivals) {
						e.PublishAsync(ctx, "q", queue.Message{}, edge.WaitForRoom())
					}
					e.PublishBatchAsync(ctx, "q", make([]queue.Message, 3), link.With(c.options))
					<-time.After(10 * time.Minute)
				}
				defer e.Close()
				check(e.DeclareQueue(ctx, "q", queue.Config{}))
				synctest.Wait()
				stats, err := e.Stats(ctx)
				if check(err); stats.Totals.Accepted != 3+c.rivals {
					t.Errorf("%d messages are stored, want %d", stats.Totals.Accepted, 3+c.rivals)
				}
			})
		})
	}
}
