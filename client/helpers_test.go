package client_test

import (
	"context"
	"strconv"
	"testing"

	"github.com/queuegraph/qengine/client"
	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/natsapi/apitest"
	"github.com/queuegraph/qengine/queue"
)

// A scene is an engine with the queue "q", and a client that reaches it through a proxy.
type scene struct {
	*apitest.Rig
	t      *testing.T
	ctx    context.Context
	proxy  *apitest.Proxy
	client *client.Client
}

func newScene(t *testing.T, config queue.Config, options client.Options) *scene {
	t.Helper()
	s := &scene{Rig: apitest.Start(t, apitest.Options{}), t: t, ctx: apitest.Context(t)}
	s.proxy = apitest.NewProxy(t, s.Rig)
	s.client = apitest.Connect(t, s.proxy.URL, options)
	apitest.OK(t, s.client.DeclareQueue(s.ctx, "q", config))
	return s
}

func numbered(n int) queue.Message { return queue.Message{Body: []byte(strconv.Itoa(n))} }

func (s *scene) publish(count int) {
	s.t.Helper()
	for n := range count {
		apitest.OK(s.t, apitest.Err(s.Engine.Publish(s.ctx, "q", numbered(n))))
	}
}

func (s *scene) consume(config client.ConsumerConfig) *client.Consumer {
	s.t.Helper()
	c, err := s.client.Consume(s.ctx, "q", config)
	apitest.OK(s.t, err)
	return c
}

func (s *scene) next(c *client.Consumer, want int) *client.Delivery {
	s.t.Helper()
	d, err := c.Next(s.ctx)
	apitest.OK(s.t, err)
	apitest.Equal(s.t, string(d.Body), strconv.Itoa(want))
	return d
}

// stats asks the engine itself, so it works while the client is cut off.
func (s *scene) stats() graph.Stats {
	s.t.Helper()
	stats, err := s.Engine.Stats(s.ctx)
	apitest.OK(s.t, err)
	return stats
}

func (s *scene) until(what string, holds func(queue.Stats) bool) {
	s.t.Helper()
	apitest.Eventually(s.t, what, func() bool { return holds(s.stats().Queues["q"]) })
}

// restartUnheard replaces the engine while the proxy loses what it says, or what it is told.
func (s *scene) restartUnheard() {
	s.t.Helper()
	s.Vanish()
	s.StartEngine()
	s.proxy.Cut()
}
