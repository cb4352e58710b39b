package edge

import (
	"context"
	"iter"

	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/link"
	"github.com/queuegraph/qengine/queue"
)

// A Consumer is a selector whose target is outside the graph. It prefetches up
// to its credit, and keeps the leases of those messages alive until it hands
// them over. It is safe for concurrent use.
type Consumer link.Outbound[Delivery]

func (c *Consumer) parts() *link.OutboundParts[Delivery] {
	return (*link.Outbound[Delivery])(c).Parts()
}

// ID returns the unguessable name of this attachment, by which it can be resumed after a restart.
func (c *Consumer) ID() string { return c.parts().Inbox.Info().ID }

// Name returns the name of the consumer's selector.
func (c *Consumer) Name() string { return c.parts().Inbox.Info().Name }

// Queue returns the name of the queue that it consumes.
func (c *Consumer) Queue() string { return c.parts().Inbox.Info().Queue }

// Owner returns the Owner that it was attached with.
func (c *Consumer) Owner() string { return c.parts().Inbox.Info().Owner }

// Missed returns how many copies a COPY consumer has had no room for.
func (c *Consumer) Missed() int64 { return c.parts().Inbox.Missed() }

// Done is closed when the consumer ends: it was closed, its lease ran out, its
// selector or queue was deleted, its name was attached again, or the engine stopped.
func (c *Consumer) Done() <-chan struct{} { return c.parts().Inbox.Ended() }

// Err returns why the consumer has ended, or nil.
func (c *Consumer) Err() error { return c.parts().Inbox.Err() }

// Next blocks until there is a delivery, ctx ends or the consumer does. A
// delivery that is already waiting is returned even if ctx has ended.
func (c *Consumer) Next(ctx context.Context) (*Delivery, error) {
	taken, err := c.take(ctx, 1)
	if err != nil {
		return nil, err
	}
	return &taken[0], nil
}

// Fetch is Next for up to most deliveries. It waits only for the first.
func (c *Consumer) Fetch(ctx context.Context, most int) ([]*Delivery, error) {
	if most < 1 {
		return nil, queue.ErrInvalid.Withf("cannot fetch %d deliveries: ask for 1 or more", most)
	}
	taken, err := c.take(ctx, most)
	if err != nil {
		return nil, err
	}
	out := make([]*Delivery, 0, len(taken))
	for len(taken) > 0 {
		for i := range taken {
			out = append(out, &taken[i])
		}
		if len(out) == most {
			break
		}
		taken, _ = c.parts().Inbox.TryTake(most - len(out)) // the next call reports an error
		c.handOver(taken)
	}
	return out, nil
}

func (c *Consumer) take(ctx context.Context, most int) ([]Delivery, error) {
	if c.parts().Leased {
		c.parts().Carrier.Took(0)
	}
	taken, err := c.parts().Inbox.Take(ctx, most)
	c.handOver(taken)
	return taken, err
}

func (c *Consumer) handOver(taken []Delivery) {
	for i := range taken {
		taken[i].consumer = c
	}
	if c.parts().Copies && len(taken) > 0 {
		c.parts().Carrier.Took(len(taken))
	}
}

// Deliveries yields deliveries as they come. It ends quietly after Close. When
// ctx ends, or the consumer does for another reason, it yields that error with
// a nil delivery and ends. Leaving the loop loses nothing, and does not close the consumer.
func (c *Consumer) Deliveries(ctx context.Context) iter.Seq2[*Delivery, error] {
	return func(yield func(*Delivery, error) bool) {
		for {
			d, err := c.nextUnlessEnded(ctx)
			if err != nil {
				if !c.parts().Closed.Load() {
					yield(nil, err)
				}
				return
			}
			if !yield(d, nil) {
				return
			}
		}
	}
}

func (c *Consumer) nextUnlessEnded(ctx context.Context) (*Delivery, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	return c.Next(ctx)
}

// State returns all the durable state of a named consumer. The caller owns it.
func (c *Consumer) State(ctx context.Context) (map[string][]byte, error) {
	return c.parts().Carrier.State(ctx)
}

// SetStatus says what stats should show of the world beyond this edge. It does
// not block, and the consumer owns the status's maps from then on.
func (c *Consumer) SetStatus(status graph.EdgeStatus) { c.parts().Carrier.SetStatus(status) }

// Close returns the unsettled deliveries to their queue at once, at no cost in
// attempts, and deletes the selector unless the consumer is named. It returns
// once that, and every earlier ack, is durable. Closing again does nothing.
func (c *Consumer) Close() error { return c.end(context.Background(), false) }

// Delete is Close, and also removes a named consumer's selector and state.
func (c *Consumer) Delete(ctx context.Context) error { return c.end(ctx, true) }

func (c *Consumer) end(ctx context.Context, forget bool) error {
	if c.parts().Closed.Swap(true) && !forget {
		return nil
	}
	c.parts().Inbox.End(queue.ErrConsumerClosed)
	c.parts().Keeper.Stop()
	return c.parts().Carrier.Close(ctx, forget)
}
