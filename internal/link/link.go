// Package link is the seam between the producers and consumers that users hold
// and whatever carries their calls: an engine in this process, or a connection.
package link

import (
	"context"
	"time"

	"github.com/queuegraph/qengine/credit"
	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/queue"
)

// An Op is what a consumer says of a delivery.
type Op uint8

// The ops. Their numbers travel over the wire.
const (
	Ack          Op = iota + 1
	Release         // a failed attempt, retried after the backoff
	ReleaseAfter    // a failed attempt, retried after Delay
	Return          // no attempt, ready again after Delay
	Reject
	Extend // renews the lease
	Keep   // renews the lease of what was prefetched and not handed over
)

// A Verdict is an Op on one delivery.
type Verdict struct {
	Tag    uint64
	Op     Op
	Delay  time.Duration
	Detail string
}

// An Outgoing is a message with the queue that it is published to.
type Outgoing struct {
	Queue   string
	Message queue.Message
}

// A Settlement is one commit of a consumer. With Publish or State it is all or
// nothing. Otherwise each verdict stands alone, and a stale one is reported
// after the others have taken effect.
type Settlement struct {
	Verdicts []Verdict
	Credit   int // a setting; 0 leaves the window alone
	Publish  []Outgoing
	State    map[string][]byte
}

// Edge is what the carriers of producers and consumers share.
type Edge interface {
	State(ctx context.Context) (map[string][]byte, error)
	SetStatus(graph.EdgeStatus)
	// Close returns once everything said before it is durable. With forget, a named edge is deleted.
	Close(ctx context.Context, forget bool) error
}

// Consumer carries one consumer's calls, in the order they are made.
type Consumer interface {
	Edge
	// Post queues a verdict without waiting for it.
	Post(Verdict) error
	// Settle returns once the settlement, and all that was posted before it, is durable.
	Settle(ctx context.Context, s Settlement) ([]queue.Receipt, error)
	// Took says that the user asked for deliveries, which renews the consumer's
	// lease, and that this many copies have left the inbox.
	Took(copies int)
}

// ConsumerInfo is what attaching a consumer settles.
type ConsumerInfo struct {
	ID    string `json:"id"`
	Name  string `json:"name"`
	Queue string `json:"queue"`
	Owner string `json:"owner,omitempty"`
	Copy  bool   `json:"copy,omitempty"`
	// AckWait is 0 when deliveries have no lease, and Lease when the consumer has none.
	AckWait time.Duration `json:"ack_wait"`
	Lease   time.Duration `json:"lease"`
}

// A Handover is one all-or-nothing commit of a producer.
type Handover struct {
	Messages  []queue.Message
	Confirmed bool
	Abandon   []queue.Message
	Detail    string
	Credit    int // a setting; 0 leaves the window alone
	State     map[string][]byte
}

// Producer carries one producer's calls, in the order they are made.
type Producer interface {
	Edge
	// Publish queues a message behind the producer's earlier ones. It is given up if ctx ends while it waits for credit or room.
	Publish(ctx context.Context, m *queue.Message) (Results, int)
	Commit(ctx context.Context, h Handover) ([]queue.Receipt, error)
	// Account returns the durable books, a channel that is closed when they next change, and why the producer has ended.
	Account() (credit.Account, <-chan struct{}, error)
	// OnChange sets a function to call whenever that channel is closed.
	OnChange(func())
}
