package edge

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/queuegraph/qengine/credit"
	"github.com/queuegraph/qengine/queue"
)

// A Handler does the work for one delivery. Unless it settles the delivery
// itself, a nil result acks it, a [Permanent] error rejects it, and any other
// error, or a panic, releases it for a retry.
type Handler func(ctx context.Context, d *Delivery) error

// HandleOptions configures [Consumer.Handle].
type HandleOptions struct {
	// Concurrency is how many handlers run at once. The default is 1, and the
	// consumer's credit bounds it too.
	Concurrency int
	// DrainTimeout is how long running handlers may go on once the loop's
	// context has ended, before theirs is cancelled. The default is 30 s.
	DrainTimeout time.Duration
	// OnError, if set, is told of each handler that failed. It may run concurrently.
	OnError func(d *Delivery, err error)
}

// Permanent marks an error that no retry can cure. A handler that returns it has its message dead-lettered.
func Permanent(err error) error { return permanent{err} }

type permanent struct{ cause error }

func (p permanent) Error() string { return fmt.Sprint(p.cause) }
func (p permanent) Unwrap() error { return p.cause }

// Handle runs h for each delivery, and extends the delivery's lease while it
// runs. When ctx ends it drains: it starts no more handlers, waits for those
// that run, closes the consumer and returns nil once their acks are durable.
// If the consumer ends first, other than by Close, it returns the reason.
func (c *Consumer) Handle(ctx context.Context, h Handler, options HandleOptions) error {
	if options.Concurrency < 0 || options.Concurrency > credit.Max {
		return queue.ErrInvalid.Withf("concurrency %d is not valid: use 1 to 65,536", options.Concurrency)
	}
	work, cancelWork := context.WithCancel(context.WithoutCancel(ctx))
	defer cancelWork()
	var workers sync.WaitGroup
	for range max(1, options.Concurrency) {
		workers.Go(func() {
			for {
				d, err := c.nextUnlessEnded(ctx)
				if err != nil {
					return
				}
				c.handleOne(work, h, d, options.OnError)
			}
		})
	}
	select {
	case <-ctx.Done():
		deadline := time.AfterFunc(cmp.Or(options.DrainTimeout, 30*time.Second), cancelWork)
		defer deadline.Stop()
	case <-c.Done():
		cancelWork()
	}
	workers.Wait()
	var ended error
	if !c.parts().Closed.Load() {
		ended = c.Err()
	}
	return cmp.Or(ended, c.Close())
}

func (c *Consumer) handleOne(ctx context.Context, h Handler, d *Delivery, onError func(*Delivery, error)) {
	defer c.parts().Keeper.Watch(d.Tag)()
	err := callHandler(ctx, h, d)
	if err != nil && onError != nil {
		onError(d, err)
	}
	// Settling fails only once the consumer has ended, which Handle reports.
	switch {
	case d.settled:
	case err == nil:
		_ = d.Ack()
	case errors.As(err, new(permanent)):
		_ = d.Reject(err.Error())
	case ctx.Err() != nil:
		_ = d.Return() // it was cut short, which is not the message's fault
	default:
		_ = d.Release()
	}
}

func callHandler(ctx context.Context, h Handler, d *Delivery) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("the handler panicked: %v", cause)
		}
	}()
	return h(ctx, d)
}
