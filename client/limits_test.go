package client_test

import (
	"bytes"
	"context"
	"crypto/rand"
	"runtime"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"

	"github.com/queuegraph/qengine/client"
	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/internal/natsapi/apitest"
	"github.com/queuegraph/qengine/internal/workload"
	"github.com/queuegraph/qengine/queue"
)

func TestAFullPipelineBlocksOnlyItsOwnQueue(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ count, bodyBytes int }{
		"by count": {client.LaneMessages, 0},
		"by bytes": {client.LaneBytes >> 20, 1 << 20},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newScene(t, queue.Config{Limit: 1}, client.Options{})
			s.publish(1)
			m := queue.Message{Body: make([]byte, c.bodyBytes)}
			waiting, giveUp := context.WithCancel(s.ctx)
			var last client.Pending
			for range c.count {
				last = s.client.PublishAsync(waiting, "q", m, edge.WaitForRoom())
			}

			brief, cancel := context.WithTimeout(s.ctx, 20*time.Millisecond)
			defer cancel()
			blocked := s.client.PublishAsync(brief, "q", m, edge.WaitForRoom())
			apitest.Fails(t, brief.Err(), context.DeadlineExceeded)
			apitest.Fails(t, apitest.Err(blocked.Wait(s.ctx)), context.DeadlineExceeded)

			apitest.OK(t, s.client.DeclareQueue(s.ctx, "other", queue.Config{}))
			apitest.OK(t, apitest.Err(s.client.Publish(s.ctx, "other", m)))
			giveUp()
			apitest.Fails(t, apitest.Err(last.Wait(s.ctx)), context.Canceled)
			apitest.Equal(t, s.stats().Queues["q"].Accepted, 1)
		})
	}
}

func TestACommitBeyondTheLimitsIsRefusedAndTheClientGoesOn(t *testing.T) {
	t.Parallel()
	s := newScene(t, queue.Config{}, client.Options{})
	s.publish(1)
	d := s.next(s.consume(client.ConsumerConfig{}), 0)
	body := make([]byte, 1<<20)
	large := make([]edge.Outgoing, 65)
	for i := range large {
		large[i] = edge.Outgoing{Queue: "q", Message: queue.Message{Body: body}}
	}
	apitest.Fails(t, apitest.Err(d.Forward(s.ctx, large...)), client.ErrTooLarge, "64 MiB")
	apitest.OK(t, d.ConfirmAck(s.ctx))
}

func TestTheLargestMessagePassesANATSServerWithASmallPayloadLimit(t *testing.T) {
	t.Parallel()
	c, ctx := apitest.Start(t, apitest.Options{NATS: server.Options{MaxPayload: 4 << 10}}).Client(client.Options{}), apitest.Context(t)
	consumer, err := c.Consume(ctx, "q", client.ConsumerConfig{Declare: &queue.Config{}})
	apitest.OK(t, err)
	body := make([]byte, c.MaxBodyBytes())
	rand.Read(body)
	apitest.OK(t, apitest.Err(c.Publish(ctx, "q", queue.Message{Body: body})))
	d, err := consumer.Next(ctx)
	apitest.OK(t, err)
	apitest.Equal(t, bytes.Equal(d.Body, body), true)
}

// It counts the whole process, so it runs alone.
func TestAPipelinedMessageCostsFewAllocationsAndNATSMessages(t *testing.T) {
	rig := apitest.Start(t, apitest.Options{InProcess: true})
	c, ctx := rig.Client(client.Options{}), apitest.Context(t)
	const count = 40_000
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	apitest.OK(t, apitest.Err(workload.Run(ctx, c, workload.Workload{Count: count, BodyBytes: 128}, new(atomic.Int64))))
	runtime.ReadMemStats(&after)
	varz, err := rig.Server.Varz(nil)
	apitest.OK(t, err)
	allocations, packets := float64(after.Mallocs-before.Mallocs)/count, float64(varz.InMsgs)/count
	if t.Logf("a message costs %.2f allocations and %.3f NATS messages", allocations, packets); allocations > 4 || packets > 0.5 {
		t.Fail()
	}
}
