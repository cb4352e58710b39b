package wire

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/internal/link"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

// Bounds on one poll.
const (
	MaxPollWait       = 5 * time.Minute
	MaxPollDeliveries = 4096
)

// A ConsumerSource is the part of an engine that a Registry uses.
type ConsumerSource interface {
	Consume(ctx context.Context, queue string, config edge.ConsumerConfig) (*edge.Consumer, error)
	ResumeConsumer(ctx context.Context, id string) (*edge.Consumer, error)
}

// A Registry finds the remote consumers of one engine by their ids, whichever
// protocol attached them. It forgets those that have ended, and runs no goroutine.
type Registry struct {
	source   ConsumerSource
	resuming sync.Mutex // two requests must not race to resume one consumer

	mu        sync.Mutex
	consumers map[string]*Consumer
	sweepAt   int
}

// NewRegistry returns an empty registry.
func NewRegistry(source ConsumerSource) *Registry {
	return &Registry{source: source, consumers: map[string]*Consumer{}}
}

// Attach attaches a consumer and remembers it.
func (r *Registry) Attach(ctx context.Context, queueName string, config edge.ConsumerConfig) (*Consumer, error) {
	c, err := r.source.Consume(ctx, queueName, config)
	if err != nil {
		return nil, err
	}
	return r.add(c), nil
}

// Get returns the consumer with the given id, and resumes it if the engine has
// restarted. It returns queue.ErrForbidden if it has another owner.
func (r *Registry) Get(ctx context.Context, id, owner string) (*Consumer, error) {
	c, err := r.find(ctx, id)
	if err == nil && c.Owner() != owner {
		return nil, queue.ErrForbidden.Withf("the consumer belongs to another user: use the token that attached it")
	}
	return c, err
}

func (r *Registry) find(ctx context.Context, id string) (*Consumer, error) {
	c := r.known(id)
	if c == nil {
		r.resuming.Lock()
		defer r.resuming.Unlock()
		c = r.known(id)
	}
	if c != nil {
		return c, nil
	}
	// A resume that is given up half way would leave the consumer attached to nobody.
	resumed, err := r.source.ResumeConsumer(context.WithoutCancel(ctx), id)
	if errors.Is(err, queue.ErrConsumerClosed) {
		return nil, queue.ErrConsumerClosed.Withf("there is no consumer %.60q: it was closed or silent for its lease, or its queue was deleted; attach a new one", id)
	}
	if err != nil {
		return nil, err
	}
	return r.add(resumed), nil
}

func (r *Registry) known(id string) *Consumer {
	r.mu.Lock()
	defer r.mu.Unlock()
	if c := r.consumers[id]; c != nil && c.Err() == nil {
		return c
	}
	return nil
}

func (r *Registry) add(attached *edge.Consumer) *Consumer {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.consumers) >= r.sweepAt {
		for id, c := range r.consumers {
			if c.Err() != nil {
				delete(r.consumers, id)
			}
		}
		r.sweepAt = 2*len(r.consumers) + 16
	}
	c := &Consumer{Consumer: attached}
	r.consumers[c.ID()] = c
	return c
}

// A Consumer is a consumer that is used from outside the process.
type Consumer struct {
	*edge.Consumer
	// Pushed is the latest tag that went to a session, or 0.
	Pushed atomic.Uint64

	taking sync.Mutex

	turnMu  sync.Mutex
	endLast func() // ends the latest turn, and waits until its holder has let go
}

// TakeOver makes the caller the only one to push c's deliveries. It first ends
// the turn of whoever did, and waits for them to call their done.
func (c *Consumer) TakeOver(ctx context.Context) (turn context.Context, done func()) {
	c.turnMu.Lock()
	defer c.turnMu.Unlock()
	if c.endLast != nil {
		c.endLast()
	}
	turn, cancel := context.WithCancel(ctx)
	over := make(chan struct{})
	c.endLast = func() {
		cancel()
		<-over
	}
	return turn, func() {
		cancel()
		close(over)
	}
}

// Reply returns the answer to the request that attached c.
func (c *Consumer) Reply() ConsumerReply {
	inbox := c.Parts().Inbox
	info := inbox.Info()
	operation := selector.Move
	if info.Copy {
		operation = selector.Copy
	}
	return ConsumerReply{info.ID, info.Name, info.Queue, operation, Duration(info.AckWait), Duration(info.Lease)}
}

// Poll waits up to wait for a delivery, renewing the consumer's lease
// meanwhile, and returns none if none comes. It returns at most most
// deliveries (0 for no wish), and after the first only as many as fit
// mostBytes as JSON. The rest stay prefetched, and their leases are kept.
func (c *Consumer) Poll(ctx context.Context, wait time.Duration, most, mostBytes int) ([]*edge.Delivery, error) {
	if wait < 0 || wait > MaxPollWait || most < 0 {
		return nil, queue.ErrInvalid.Withf("cannot wait %s for %d deliveries: use a wait from 0s to 5m, and a count of 1 or more", wait, most)
	}
	if most == 0 || most > MaxPollDeliveries {
		most = MaxPollDeliveries
	}
	first, err := c.await(ctx, wait)
	if first == nil {
		return nil, err
	}
	c.taking.Lock()
	defer c.taking.Unlock()
	inbox := c.Parts().Inbox
	count, size := 0, JSONSize(&first.Message)
	inbox.Each(func(d *edge.Delivery) {
		if count+1 < most && size <= mostBytes {
			if size += JSONSize(&d.Message); size <= mostBytes {
				count++
			}
		}
	})
	taken := []*edge.Delivery{first}
	if count > 0 {
		now, cancel := context.WithCancel(ctx)
		cancel()
		more, _ := c.Fetch(now, count) // it fails only if another poll took them, or the consumer has ended
		taken = append(taken, more...)
	}
	return taken, nil
}

func (c *Consumer) await(ctx context.Context, wait time.Duration) (*edge.Delivery, error) {
	inbox := c.Parts().Inbox
	step := wait
	if lease := inbox.Info().Lease; lease > 0 {
		step = min(step, lease/3)
	}
	for deadline := time.Now().Add(wait); ctx.Err() == nil; {
		part, cancel := context.WithTimeout(ctx, min(step, time.Until(deadline)))
		d, err := c.Next(part)
		cancel()
		if !errors.Is(err, context.DeadlineExceeded) {
			return d, err
		}
		if !time.Now().Before(deadline) {
			return nil, nil
		}
	}
	return nil, ctx.Err()
}

// JSONSize returns a bound on the length of m's delivery as JSON.
func JSONSize(m *queue.Message) int {
	const keysAndNumbers, longestEscape = 320, 6
	text := len(m.ID) + len(m.Address) + len(m.ReturnAddress) + len(m.Group)
	for name, values := range m.Headers {
		text += len(name) + 1
		for _, value := range values {
			text += len(value) + 1
		}
	}
	return keysAndNumbers + text*longestEscape + (len(m.Body)+2)/3*4
}

// Parts opens the consumer, for a server that stands between it and its user.
func (c *Consumer) Parts() *link.OutboundParts[edge.Delivery] {
	return (*link.Outbound[edge.Delivery])(c.Consumer).Parts()
}
