package engine_test

import (
	"context"
	"crypto/rand"
	"fmt"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/queuegraph/qengine/engine"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

const window = 4096

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t testing.TB, dir string, options engine.Options) *engine.Engine {
	t.Helper()
	e, err := engine.Open(dir, options)
	check(t, err)
	t.Cleanup(func() { check(t, e.Close()) })
	return e
}

// chain declares q0 to q<hops>, and returns the last name.
func chain(t testing.TB, e *engine.Engine, hops int, config queue.Config) string {
	t.Helper()
	check(t, e.DeclareQueue(t.Context(), "q0", config))
	for i := range hops {
		from, to := fmt.Sprint("q", i), fmt.Sprint("q", i+1)
		check(t, e.DeclareQueue(t.Context(), to, config))
		check(t, e.DeclareSelector(t.Context(), selector.Config{Name: "to-" + to, From: from, Move: to, Credit: window}))
	}
	return fmt.Sprint("q", hops)
}

func randomBody(size int) []byte {
	body := make([]byte, size)
	_, _ = rand.Read(body)
	return body
}

// pipeline publishes n messages with a window of them in flight.
func pipeline(ctx context.Context, e *engine.Engine, n int, message func(i int) queue.Message) error {
	pending := make([]engine.Pending, window)
	for i := range n + window {
		if i >= window {
			if _, err := pending[i%window].Wait(ctx); err != nil {
				return err
			}
		}
		if i < n {
			pending[i%window] = e.PublishAsync(ctx, "q0", message(i))
		}
	}
	return nil
}

// drain acks n messages, and returns once the last ack is durable.
func drain(ctx context.Context, e *engine.Engine, name string, n int) error {
	c, err := e.Consume(ctx, name, engine.ConsumerConfig{Credit: window})
	if err != nil {
		return err
	}
	for range n {
		d, err := c.Next(ctx)
		if err != nil {
			return err
		}
		if err := d.Ack(); err != nil {
			return err
		}
	}
	return c.Close()
}

// flow publishes and consumes n messages at once.
func flow(t testing.TB, e *engine.Engine, last string, n int, publish func(context.Context) error) {
	t.Helper()
	g, ctx := errgroup.WithContext(t.Context())
	g.Go(func() error { return publish(ctx) })
	g.Go(func() error { return drain(ctx, e, last, n) })
	check(t, g.Wait())
}

func reportRate(b *testing.B) { b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "msgs/s") }

// A message counts once it is published, synced, delivered and acknowledged.
func BenchmarkPipelined(b *testing.B) {
	small, large := randomBody(128), randomBody(16<<10)
	plain := func(int) queue.Message { return queue.Message{Body: small} }
	for _, bench := range []struct {
		name    string
		hops    int
		memory  bool
		message func(int) queue.Message
	}{
		{"one-queue", 0, false, plain},
		{"three-hops", 3, false, plain},
		{"memory", 0, true, plain},
		{"16KiB", 0, false, func(int) queue.Message { return queue.Message{Body: large} }},
		{"ids", 0, false, func(i int) queue.Message { return queue.Message{ID: fmt.Sprint("id-", i), Body: small} }},
		{"groups", 0, false, func(i int) queue.Message { return queue.Message{Group: fmt.Sprint("g", i%10_000), Body: small} }},
	} {
		b.Run(bench.name, func(b *testing.B) {
			e := open(b, b.TempDir(), engine.Options{})
			last := chain(b, e, bench.hops, queue.Config{Memory: bench.memory, Limit: 1 << 40, LimitBytes: 1 << 40})
			b.ReportAllocs()
			b.ResetTimer()
			flow(b, e, last, b.N, func(ctx context.Context) error { return pipeline(ctx, e, b.N, bench.message) })
			reportRate(b)
		})
	}
}

func BenchmarkWaitingPublishers(b *testing.B) {
	m := queue.Message{Body: randomBody(128)}
	for _, publishers := range []int{1, 64} {
		b.Run(fmt.Sprint(publishers), func(b *testing.B) {
			e := open(b, b.TempDir(), engine.Options{})
			last := chain(b, e, 0, queue.Config{})
			b.ResetTimer()
			flow(b, e, last, b.N, func(ctx context.Context) error {
				var g errgroup.Group
				for first := range publishers {
					g.Go(func() (err error) {
						for i := first; i < b.N && err == nil; i += publishers {
							_, err = e.Publish(ctx, "q0", m)
						}
						return err
					})
				}
				return g.Wait()
			})
			reportRate(b)
		})
	}
}
