package client_test

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync/atomic"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/queuegraph/qengine/client"
	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/internal/natsapi/apitest"
	"github.com/queuegraph/qengine/internal/testbin"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

const (
	flowWindow = 500
	flowFaults = 3
)

// A flow publishes numbered messages without ids, pipelined, and consumes them, until it is told to stop.
type flow struct {
	client    *client.Client
	stop      atomic.Bool
	total     atomic.Int64 // set before the last message is published
	delivered atomic.Int64 // distinct messages
}

func (f *flow) publish(ctx context.Context) error {
	var pending []client.Pending
	for n := 0; n == 0 || len(pending) > 0; n++ {
		if f.total.Load() == 0 {
			if f.stop.Load() {
				f.total.Store(int64(n + 1))
			}
			pending = append(pending, f.client.PublishAsync(ctx, "q", numbered(n), edge.WaitForRoom()))
		}
		if len(pending) == flowWindow || f.total.Load() > 0 {
			if receipt, err := pending[0].Wait(ctx); err != nil || receipt.Outcome != queue.Stored {
				return errors.Join(fmt.Errorf("a publish has the outcome %q", receipt.Outcome), err)
			}
			pending = pending[1:]
		}
	}
	return nil
}

// consume demands that first deliveries come in order, and that nothing comes after its confirmed ack.
func (f *flow) consume(ctx context.Context, c *client.Consumer) error {
	confirmed := map[int64]bool{}
	for d, err := range c.Deliveries(ctx) {
		if err != nil {
			return err
		}
		n, _ := strconv.ParseInt(string(d.Body), 10, 64)
		if n > f.delivered.Load() || confirmed[n] || d.Attempt != 1 {
			return fmt.Errorf("message %d came as attempt %d after %d others; its ack was confirmed: %t", n, d.Attempt, f.delivered.Load(), confirmed[n])
		}
		f.delivered.CompareAndSwap(n, n+1)
		if n%100 != 0 {
			err = d.Ack()
		} else if err = d.ConfirmAck(ctx); errors.Is(err, client.ErrStaleDelivery) {
			continue
		} else {
			confirmed[n] = true
		}
		if err != nil || n+1 == f.total.Load() {
			return err
		}
	}
	return nil
}

// runFlow causes the fault several times in mid-flow, and demands that each message is stored and processed once.
func runFlow(t *testing.T, c *client.Client, fault func()) {
	ctx := apitest.Context(t)
	apitest.OK(t, c.DeclareQueue(ctx, "q", queue.Config{Limit: 2 * flowWindow}))
	apitest.OK(t, c.DeclareQueue(ctx, "out", queue.Config{AckWait: 2 * apitest.Patience}))
	apitest.OK(t, c.DeclareSelector(ctx, selector.Config{Name: "hop", From: "q", Move: "out"}))
	consumer, err := c.Consume(ctx, "out", client.ConsumerConfig{Credit: flowWindow})
	apitest.OK(t, err)

	f := &flow{client: c}
	g, running := errgroup.WithContext(ctx)
	g.Go(func() error { return f.publish(running) })
	g.Go(func() error { return f.consume(running, consumer) })
	for range flowFaults {
		mark := f.delivered.Load() + 3*flowWindow
		apitest.Eventually(t, "messages flow", func() bool { return f.delivered.Load() >= mark || running.Err() != nil })
		fault()
	}
	f.stop.Store(true)
	apitest.OK(t, g.Wait())

	apitest.Eventually(t, "all is processed", func() bool {
		now, cancel := context.WithCancel(ctx)
		cancel()
		repeats, _ := consumer.Fetch(now, flowWindow) // of those whose acks the last fault made stale
		for _, d := range repeats {
			apitest.OK(t, d.Ack())
		}
		stats, err := c.Stats(ctx)
		apitest.OK(t, err)
		apitest.Equal(t, stats.Totals.Accepted, f.total.Load())
		return stats.Totals.Processed == f.total.Load()
	})
	audit, err := c.Audit(ctx)
	apitest.OK(t, err)
	apitest.Equal(t, audit.Balanced, true)
}

func TestAFlowLosesNothingAndStoresNothingTwice(t *testing.T) {
	t.Parallel()
	cutAfterLosing := func(s *scene, v *apitest.Valve) {
		lost := v.Lost.Load()
		v.Shut.Store(true)
		apitest.Eventually(s.t, "bytes are lost", func() bool { return v.Lost.Load() > lost })
		s.proxy.Cut()
	}
	for name, fault := range map[string]func(*scene){
		"NATS restarts":             func(s *scene) { s.RestartNATS() },
		"cut on the way there":      func(s *scene) { cutAfterLosing(s, &s.proxy.Up) },
		"cut on the way back":       func(s *scene) { cutAfterLosing(s, &s.proxy.Down) },
		"the engine restarts":       func(s *scene) { s.StopEngine(); s.StartEngine() },
		"the engine vanishes":       func(s *scene) { s.Vanish(); s.StartEngine() },
		"only the service restarts": func(s *scene) { s.StopService(); s.StartService() },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newScene(t, queue.Config{}, client.Options{})
			runFlow(t, s.client, func() { fault(s) })
		})
	}
	t.Run("the daemon is killed", func(t *testing.T) {
		t.Parallel()
		d := testbin.Start(t)
		runFlow(t, apitest.Connect(t, d.URL, client.Options{}), func() { d.Restart() })
	})
}
