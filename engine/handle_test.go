package engine_test

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/engine"
	"github.com/queuegraph/qengine/queue"
)

// handle runs a handler loop until the returned function ends it.
func (f *fixture) handle(options edge.HandleOptions, h edge.Handler) (stop func() error) {
	ctx, cancel := context.WithCancel(f.ctx)
	c, result := f.consume(engine.ConsumerConfig{}), make(chan error)
	go func() { result <- c.Handle(ctx, h, options) }()
	return func() error {
		cancel()
		return <-result
	}
}

func work(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func TestHandlersRunSideBySideAndKeepTheirLeases(t *testing.T) {
	simulate(t, queue.Config{AckWait: time.Second}, func(f *fixture) {
		f.publish("a", "b", "c", "d", "e", "f", "g")
		stop := f.handle(edge.HandleOptions{Concurrency: 3}, func(ctx context.Context, _ *engine.Delivery) error { return work(ctx, time.Minute) })
		<-time.After(time.Second)
		for _, want := range []int64{3, 6, 7} {
			<-time.After(time.Minute)
			same(f, "processed", f.stats("jobs").Processed, want)
		}
		f.ok(stop())
		same(f, "failed attempts", f.stats("jobs").Retries, 0)
	})
}

func TestAHandlersResultSettlesItsDelivery(t *testing.T) {
	simulate(t, queue.Config{MaxAttempts: 3}, func(f *fixture) {
		f.publish("good", "hopeless", "flaky", "panics")
		var failures atomic.Int64
		stop := f.handle(edge.HandleOptions{OnError: func(*engine.Delivery, error) { failures.Add(1) }}, func(_ context.Context, d *engine.Delivery) error {
			switch body := string(d.Body); {
			case body == "hopeless":
				return edge.Permanent(errors.New("no such customer"))
			case body == "flaky" && d.Attempt < 3:
				return errors.New("try again")
			case body == "panics":
				panic("a bug")
			}
			return nil
		})
		<-time.After(time.Minute)
		f.ok(stop())
		stats := f.stats("jobs")
		same(f, "processed, rejected, exhausted and failures",
			[4]int64{stats.Processed, stats.Exceptions["rejected"], stats.Exceptions["max-attempts"], failures.Load()}, [4]int64{2, 1, 1, 6})
	})
}

func TestDrainingFinishesWhatRunsAndReturnsTheRestAtNoCost(t *testing.T) {
	simulate(t, queue.Config{}, func(f *fixture) {
		f.publish("5s", "1h", "1s")
		start := time.Now()
		stop := f.handle(edge.HandleOptions{Concurrency: 2, DrainTimeout: 10 * time.Second}, func(ctx context.Context, d *engine.Delivery) error {
			length, _ := time.ParseDuration(string(d.Body))
			return work(ctx, length)
		})
		synctest.Wait()
		f.ok(stop())
		same(f, "the drain", time.Since(start), 10*time.Second)
		stats := f.stats("jobs")
		same(f, "processed, ready and failed", [3]int64{stats.Processed, stats.Ready, stats.Retries}, [3]int64{1, 2, 0})
	})
}

func TestHandleSaysWhyItsConsumerEnded(t *testing.T) {
	simulate(t, queue.Config{}, func(f *fixture) {
		f.publish("a")
		stop := f.handle(edge.HandleOptions{}, func(ctx context.Context, _ *engine.Delivery) error { return work(ctx, time.Hour) })
		f.ok(f.DeleteQueue(f.ctx, "jobs", queue.DeleteOptions{Discard: true}))
		synctest.Wait()
		f.fails(stop(), engine.ErrConsumerClosed)
	})
}
