package edge

import (
	"cmp"
	"context"
	"time"

	"github.com/queuegraph/qengine/credit"
	"github.com/queuegraph/qengine/internal/link"
	"github.com/queuegraph/qengine/queue"
)

// An Outgoing is a message with the queue that it is published to.
type Outgoing struct {
	Queue   string
	Message queue.Message
}

// A Settlement is what a consumer commits in one step. Deliveries are named by
// their tags, and each list means what the method of [Delivery] does.
type Settlement struct {
	Ack     []uint64
	Release []uint64
	Return  []uint64
	Reject  []uint64
	Extend  []uint64
	// Delay, unless nil, is how long the released and returned messages wait.
	Delay *time.Duration
	// Detail explains the rejected ones.
	Detail string

	// Credit, unless zero, becomes the window, before any freed credit is used.
	Credit int
	// Publish holds messages to publish, as by [Delivery.Forward].
	Publish []Outgoing
	// State sets keys of a named consumer's state. A nil value deletes its key.
	State map[string][]byte
}

// Settle commits s, and returns once it and everything said before it is
// durable, with a receipt for each published message. Repeating an ack changes nothing.
//
// With Publish or State it is all or nothing. Without them, a stale tag gets
// [queue.ErrStaleDelivery] and the rest still takes effect.
func (c *Consumer) Settle(ctx context.Context, s Settlement) ([]queue.Receipt, error) {
	release, delay := link.Release, time.Duration(0)
	if s.Delay != nil {
		release, delay = link.ReleaseAfter, *s.Delay
	}
	if err := cmp.Or(checkDelay(delay), checkCredit(s.Credit)); err != nil {
		return nil, err
	}
	out := link.Settlement{Credit: s.Credit, State: s.State}
	add := func(tags []uint64, v link.Verdict) {
		for _, tag := range tags {
			v.Tag = tag
			out.Verdicts = append(out.Verdicts, v)
		}
	}
	if !c.parts().Copies {
		add(s.Ack, link.Verdict{Op: link.Ack})
		add(s.Release, link.Verdict{Op: release, Delay: delay})
		add(s.Return, link.Verdict{Op: link.Return, Delay: delay})
		add(s.Reject, link.Verdict{Op: link.Reject, Detail: s.Detail})
		add(s.Extend, link.Verdict{Op: link.Extend})
	}
	if n := max(len(out.Verdicts), len(s.Publish)); n > link.MaxBatch {
		return nil, queue.ErrInvalid.Withf("a settlement has %d tags or messages: use at most %d", n, link.MaxBatch)
	}
	for _, o := range s.Publish {
		out.Publish = append(out.Publish, link.Outgoing(o))
	}
	return c.parts().Carrier.Settle(ctx, out)
}

// SetCredit changes the window, and returns once that is durable. Here 0 means none.
func (c *Consumer) SetCredit(ctx context.Context, window int) error {
	_, err := c.Settle(ctx, Settlement{Credit: credit.Setting(window)})
	return err
}
