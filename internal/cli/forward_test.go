package cli

import (
	"context"
	"strings"
	"sync"
	"testing"

	"github.com/queuegraph/qengine/client"
	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/internal/natsapi/apitest"
	"github.com/queuegraph/qengine/queue"
)

type onWrite func()

func (f onWrite) Write(p []byte) (int, error) {
	f()
	return len(p), nil
}

func TestAWorkerOutlastsARestartDuringItsForward(t *testing.T) {
	t.Parallel()
	for name, committed := range map[string]bool{"the answer is lost": true, "the call is lost": false} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			ctx, rig := apitest.Context(t), apitest.Start(t, apitest.Options{})
			proxy := apitest.NewProxy(t, rig)
			c := apitest.Connect(t, proxy.URL, client.Options{})
			apitest.OK(t, c.DeclareQueue(ctx, "results", queue.Config{}))
			consumer, err := c.Consume(ctx, "jobs", edge.ConsumerConfig{Credit: 1, Declare: &queue.Config{}})
			apitest.OK(t, err)
			publish := func(body string) {
				apitest.OK(t, apitest.Err(rig.Engine.Publish(ctx, "jobs", queue.Message{Body: []byte(body)})))
			}
			stats := func(name string) queue.Stats {
				all, err := rig.Engine.Stats(ctx)
				apitest.OK(t, err)
				return all.Queues[name]
			}
			valve := &proxy.Up
			if committed {
				valve = &proxy.Down
			}

			loop, stop := context.WithCancel(ctx)
			defer stop()
			ended, reports := make(chan error, 1), make(chan error, 16)
			go func() {
				ended <- Subscription{Window: 1}.Exec(loop, consumer, Job{
					Command: "cat; echo ran >&2", Forward: "results", MaxBodyBytes: c.MaxBodyBytes(),
					Stderr:    onWrite(sync.OnceFunc(func() { valve.Shut.Store(true) })),
					OnFailure: func(_ *edge.Delivery, err error) { reports <- err },
				})
			}()
			first := strings.Repeat("x", 32<<10) // far more than the pings that are lost with it
			publish(first)
			apitest.Eventually(t, "the forward is under way", func() bool {
				return stats("results").Waiting == 1 || proxy.Up.Lost.Load() >= int64(len(first))
			})
			rig.Vanish()
			rig.StartEngine()
			proxy.Cut()

			publish("second")
			apitest.Eventually(t, "both are done, or the worker has ended", func() bool { return stats("jobs").Processed == 2 || len(ended) > 0 })
			stop()
			apitest.OK(t, <-ended)
			page, err := rig.Engine.Peek(ctx, "results", queue.PeekOptions{})
			apitest.OK(t, err)
			var results []string
			for _, entry := range page.Entries {
				results = append(results, string(entry.Body))
			}
			apitest.Equal(t, results, []string{first, "second"})
			apitest.Equal(t, len(reports), 1)
			apitest.Fails(t, <-reports, queue.ErrUnavailable, "runs again")
		})
	}
}
