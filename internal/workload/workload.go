// Package workload measures an engine, embedded or remote. A message counts once
// it is published, delivered and acknowledged, and a run fails unless every
// message arrived exactly once.
package workload

import (
	"context"
	"slices"
	"time"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

// Window is the credit of each hop and consumer, and how many pipelined publishes are in flight.
const Window = 4096

// A Target is an engine or a client.
type Target interface {
	DeclareQueue(context.Context, string, queue.Config) error
	DeclareSelector(context.Context, selector.Config) error
	DeleteQueue(context.Context, string, queue.DeleteOptions) error
	Publish(context.Context, string, queue.Message, ...edge.PublishOption) (queue.Receipt, error)
	PublishAsync(context.Context, string, queue.Message, ...edge.PublishOption) edge.Pending
	Consume(context.Context, string, edge.ConsumerConfig) (*edge.Consumer, error)
	Stats(context.Context) (graph.Stats, error)
}

// A Workload is one way to load an engine.
type Workload struct {
	Name, About string
	Count       int // messages to publish
	BodyBytes   int

	// Publishers each wait for their receipt. Without any, one publisher pipelines.
	Publishers int
	// Lockstep waits for each delivery before the next publish.
	Lockstep bool

	Memory bool
	Hops   int
	Filter bool // on a header, in the consumer
	IDs    bool
	Groups int
	Copies int // queues that a topic copies to, each with a consumer
	// Queues are published to in turn, and each has a consumer. IdleQueues only exist.
	Queues, IdleQueues int
	// Selectors each match one address of those published to in turn.
	Selectors int
}

// Standard returns the workloads that users can run, each sized for a second or so.
func Standard() []Workload {
	return []Workload{
		{Name: "pipelined", About: "pipelined, one queue", Count: 1_000_000, BodyBytes: 128},
		{Name: "hops", About: "pipelined, three MOVE hops", Count: 1_000_000, BodyBytes: 128, Hops: 3},
		{Name: "wait64", About: "64 publishers that each wait", Count: 100_000, BodyBytes: 128, Publishers: 64},
		{Name: "wait1", About: "1 publisher that waits", Count: 4000, BodyBytes: 128, Publishers: 1},
		{Name: "latency", About: "publish to delivery when idle", Count: 3000, BodyBytes: 128, Publishers: 1, Lockstep: true},
		{Name: "memory", About: "pipelined, memory queue", Count: 1_000_000, BodyBytes: 128, Memory: true},
		{Name: "1KiB", About: "pipelined, 1 KiB bodies", Count: 250_000, BodyBytes: 1 << 10},
		{Name: "16KiB", About: "pipelined, 16 KiB bodies", Count: 20_000, BodyBytes: 16 << 10},
		{Name: "filter", About: "pipelined, a filter on a header", Count: 300_000, BodyBytes: 128, Filter: true},
		{Name: "ids", About: "pipelined, publisher's ids", Count: 200_000, BodyBytes: 128, IDs: true},
		{Name: "groups", About: "pipelined, 10,000 groups", Count: 300_000, BodyBytes: 128, Groups: 10_000},
		{Name: "fanout", About: "pipelined, 10 copies, counting deliveries", Count: 100_000, BodyBytes: 128, Copies: 10},
	}
}

// A Result is one run of one workload. Setting up and clearing away are not timed.
type Result struct {
	Deliveries int
	Elapsed    time.Duration
	// Latencies are from publish to delivery, of a sample of the messages, sorted.
	Latencies []time.Duration
}

// Rate returns the deliveries a second.
func (r Result) Rate() float64 { return float64(r.Deliveries) / r.Elapsed.Seconds() }

// Percentile returns the latency that so many hundredths of the sample stayed within.
func (r Result) Percentile(p float64) time.Duration {
	if len(r.Latencies) == 0 {
		return 0
	}
	return r.Latencies[min(int(float64(len(r.Latencies))*p/100), len(r.Latencies)-1)]
}

// Deliveries returns how many deliveries a run of w makes.
func (w Workload) Deliveries() int { return w.Count * max(1, w.Copies) }

// Find returns the standard workload of that name.
func Find(name string) (Workload, bool) {
	all := Standard()
	if i := slices.IndexFunc(all, func(w Workload) bool { return w.Name == name }); i >= 0 {
		return all[i], true
	}
	return Workload{}, false
}
