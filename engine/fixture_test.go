package engine_test

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"

	"go.uber.org/goleak"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/engine"
	"github.com/queuegraph/qengine/queue"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// A fixture is an engine with the queue "jobs", and verbs that end the test when they fail.
type fixture struct {
	*engine.Engine
	t   *testing.T
	ctx context.Context
}

func openFixture(t *testing.T, dir string, options engine.Options, jobs queue.Config) *fixture {
	t.Helper()
	f := &fixture{t: t, ctx: t.Context()}
	var err error
	f.Engine, err = engine.Open(dir, options)
	f.ok(err)
	t.Cleanup(func() { f.ok(f.Close()) })
	f.ok(f.DeclareQueue(f.ctx, "jobs", jobs))
	return f
}

// simulate runs a test in which time passes only while everything waits, and then audits the engine.
func simulate(t *testing.T, jobs queue.Config, test func(*fixture)) {
	synctest.Test(t, func(t *testing.T) {
		f := openFixture(t, "", engine.Options{InMemory: true}, jobs)
		if test(f); f.Err() == nil {
			f.balances()
		}
	})
}

func (f *fixture) ok(err error) { f.t.Helper(); f.fails(err, nil) }

func (f *fixture) fails(err, want error) {
	if f.t.Helper(); !errors.Is(err, want) {
		f.t.Fatalf("got the error %v, want %v", err, want)
	}
}

func same[T comparable](f *fixture, what string, got, want T) {
	if f.t.Helper(); got != want {
		f.t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

func (f *fixture) balances() {
	f.t.Helper()
	audit, err := f.Audit(f.ctx)
	if f.ok(err); !audit.Balanced {
		f.t.Fatalf("the books do not balance: %v", audit.Problems)
	}
}

func (f *fixture) publish(bodies ...string) {
	f.t.Helper()
	for _, body := range bodies {
		_, err := f.Publish(f.ctx, "jobs", queue.Message{Body: []byte(body)})
		f.ok(err)
	}
}

func (f *fixture) consume(config engine.ConsumerConfig) *engine.Consumer {
	f.t.Helper()
	c, err := f.Consume(f.ctx, "jobs", config)
	f.ok(err)
	return c
}

func (f *fixture) next(c *engine.Consumer, body string) *engine.Delivery {
	f.t.Helper()
	d, err := c.Next(f.ctx)
	f.ok(err)
	same(f, "the next delivery", string(d.Body), body)
	return d
}

func (f *fixture) stats(name string) queue.Stats {
	f.t.Helper()
	stats, err := f.Stats(f.ctx)
	f.ok(err)
	return stats.Queues[name]
}

// isAnswered reports whether a publish has its receipt once everything has come to rest.
func isAnswered(p edge.Pending) bool {
	synctest.Wait()
	select {
	case <-p.Done():
		return true
	default:
		return false
	}
}
