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
type Pending struct {
	results link.Results
	index   int
}

// NewPending is for the engine and client packages.
func NewPending(results link.Results, index int) Pending { return Pending{results, index} }

// Done is closed once Wait would not block.
func (p Pending) Done() <-chan struct{} { return p.results.Done() }

// Wait blocks until the outcome is durable, or ctx ends. It may be called again.
func (p Pending) Wait(ctx context.Context) (queue.Receipt, error) {
	if err := await(ctx, p.Done()); err != nil {
		return queue.Receipt{}, err
	}
	receipt := p.results.Receipt(p.index)
	return receipt, receipt.Err
}

// PendingBatch is the receipts to come of a pipelined batch.
type PendingBatch struct {
	results link.Results
	count   int
}

// NewPendingBatch is for the engine and client packages.
func NewPendingBatch(results link.Results, count int) PendingBatch {
	return PendingBatch{results, count}
}

// Done is closed once Wait would not block.
func (p PendingBatch) Done() <-chan struct{} { return p.results.Done() }

// Wait blocks until every outcome is durable, or ctx ends. It returns a receipt
// for each message, in order, and the first of their errors.
func (p PendingBatch) Wait(ctx context.Context) ([]queue.Receipt, error) {
	if err := await(ctx, p.Done()); err != nil {
		return nil, err
	}
	receipts := make([]queue.Receipt, p.count)
	for i := range receipts {
		receipts[i] = p.results.Receipt(i)
	}
	return receipts, link.FirstError(receipts)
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
