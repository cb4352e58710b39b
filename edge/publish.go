package edge

import (
	"context"

	"github.com/queuegraph/qengine/internal/link"
	"github.com/queuegraph/qengine/queue"
)

// A PublishOption changes how a publish behaves.
type PublishOption = link.PublishOption

// WaitForRoom makes a publish to a full queue wait, in order, until there is
// room or its context ends. The queue's overflow selector still comes first,
// but the message is never dead-lettered or refused for lack of room.
func WaitForRoom() PublishOption {
	return func(o link.PublishOptions) link.PublishOptions {
		o.WaitForRoom = true
		return o
	}
}

// WaitUntilPaid holds the receipt back until the message has been paid for end
// to end. If the context ends first, the receipt has both the real outcome and
// the context's error, and the message stays on its way.
func WaitUntilPaid() PublishOption {
	return func(o link.PublishOptions) link.PublishOptions {
		o.WaitUntilPaid = true
		return o
	}
}

// Pending is the receipt to come of a pipelined publish.
type Pending link.Ticket

// Done is closed once Wait would not block.
func (p Pending) Done() <-chan struct{} { return done(link.Ticket(p)) }

// Wait blocks until the outcome is durable, or ctx ends. It may be called again.
func (p Pending) Wait(ctx context.Context) (queue.Receipt, error) {
	if err := await(ctx, p.Done()); err != nil {
		return queue.Receipt{}, err
	}
	results, index := link.Ticket(p).Parts()
	receipt := results.Receipt(index)
	return receipt, receipt.Err
}

// PendingBatch is the receipts to come of a pipelined batch.
type PendingBatch link.Ticket

// Done is closed once Wait would not block.
func (p PendingBatch) Done() <-chan struct{} { return done(link.Ticket(p)) }

// Wait blocks until every outcome is durable, or ctx ends. It returns a receipt
// for each message, in order, and the first of their errors.
func (p PendingBatch) Wait(ctx context.Context) ([]queue.Receipt, error) {
	if err := await(ctx, p.Done()); err != nil {
		return nil, err
	}
	results, count := link.Ticket(p).Parts()
	receipts := make([]queue.Receipt, count)
	for i := range receipts {
		receipts[i] = results.Receipt(i)
	}
	return receipts, link.FirstError(receipts)
}

func done(t link.Ticket) <-chan struct{} {
	results, _ := t.Parts()
	return results.Done()
}

// await prefers a result to the end of ctx.
func await(ctx context.Context, done <-chan struct{}) error {
	select {
	case <-done:
		return nil
	default:
	}
	select {
	case <-done:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
