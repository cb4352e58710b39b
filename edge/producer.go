package edge

import (
	"context"

	"github.com/queuegraph/qengine/credit"
	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/link"
	"github.com/queuegraph/qengine/queue"
)

// A Producer is an inbound edge with a window, paid when its messages are
// processed. It is safe for concurrent use. Its methods copy what they are given.
type Producer link.Inbound

func (p *Producer) carrier() link.Producer { return (*link.Inbound)(p).Carrier() }

// Name returns the name under which the producer appears in stats.
func (p *Producer) Name() string { return (*link.Inbound)(p).Name() }

// Publish waits for a credit and for room, and returns once the message is
// durable. If ctx ends while it waits, nothing is stored. A message that is not
// stored in the producer's own queue, or is a duplicate, is paid at once. One
// that is refused costs no credit.
func (p *Producer) Publish(ctx context.Context, m queue.Message) (queue.Receipt, error) {
	return p.PublishAsync(ctx, m).Wait(context.WithoutCancel(ctx))
}

// PublishAsync is Publish without waiting for the receipt. Messages enter the
// queue in the order of the calls. It blocks only while the pipeline is full.
func (p *Producer) PublishAsync(ctx context.Context, m queue.Message) Pending {
	return Pending(link.NewTicket(p.carrier().Publish(ctx, &m)))
}

// A Handover is what a producer commits in one step.
type Handover struct {
	// Messages enter the queue in order. They count against the window, but
	// are not refused for exceeding it: that is the caller's decision.
	Messages []queue.Message
	// Confirmed says that the messages' senders were already told they are
	// safe. An unroutable one is then held or dead-lettered instead of refused.
	Confirmed bool
	// Abandon holds confirmed messages that must not enter the queue. They go
	// to its dead-letter selector, or else to dead-letter, with Detail as their
	// explanation, and cost no credit.
	Abandon []queue.Message
	Detail  string
	// Credit, unless zero, becomes the window.
	Credit int
	// State sets keys of a named producer's state. A nil value deletes its key.
	State map[string][]byte
}

// Commit makes all of h durable, or none of it. It never waits for credit or
// room: where there is none for a message it returns [queue.ErrQueueFull].
func (p *Producer) Commit(ctx context.Context, h Handover) ([]queue.Receipt, error) {
	if err := checkCredit(h.Credit); err != nil {
		return nil, err
	}
	return p.carrier().Commit(ctx, link.Handover(h))
}

// SetCredit changes the window, and returns once that is durable. Here 0 means none.
func (p *Producer) SetCredit(ctx context.Context, window int) error {
	_, err := p.Commit(ctx, Handover{Credit: credit.Setting(window)})
	return err
}

// Account returns the producer's durable books, which include every call that
// has returned, and a channel that is closed when they change or the producer ends.
func (p *Producer) Account() (credit.Account, <-chan struct{}) {
	account, changed, _ := p.carrier().Account()
	return account, changed
}

// OnChange has f called whenever the books change or the producer ends, for a
// caller with too many producers to watch each channel. f must not block.
func (p *Producer) OnChange(f func()) { p.carrier().OnChange(f) }

// Err returns why the producer has ended, or nil while it is attached.
func (p *Producer) Err() error {
	_, _, err := p.carrier().Account()
	return err
}

// WaitUntilPaid blocks until nothing that the producer has stored is outstanding.
func (p *Producer) WaitUntilPaid(ctx context.Context) error {
	for {
		account, changed, err := p.carrier().Account()
		if err != nil || account.Outstanding == 0 {
			return err
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// State returns all the durable state of a named producer. The caller owns it.
func (p *Producer) State(ctx context.Context) (map[string][]byte, error) {
	return p.carrier().State(ctx)
}

// SetStatus says what stats should show of the world beyond this edge. It does
// not block, and the producer owns the status's maps from then on.
func (p *Producer) SetStatus(status graph.EdgeStatus) { p.carrier().SetStatus(status) }

// Close detaches the producer, and recalls nothing. Publishes that still wait
// for credit or room fail with [queue.ErrProducerClosed].
func (p *Producer) Close() error { return p.carrier().Close(context.Background(), false) }

// Delete is Close, and also removes a named producer's books and state.
func (p *Producer) Delete(ctx context.Context) error { return p.carrier().Close(ctx, true) }
