package edge

import (
	"context"
	"time"

	"github.com/queuegraph/qengine/internal/link"
	"github.com/queuegraph/qengine/queue"
)

// A Delivery is a message in a consumer's hand. The receiver owns its body and
// headers. Settle it once, before the queue's ack_wait has passed.
//
// The methods without a context do not block: they take effect in order, in the
// next commit, and fail only when the consumer has ended. If the process dies
// first, the message is delivered again. On a copy they do nothing.
type Delivery struct {
	queue.Message
	// Tag names the delivery to its consumer. Tags rise by one.
	Tag uint64
	// Attempt is 1 the first time, and one more after each failed attempt.
	Attempt int
	// Position is the message's place in the consumer's queue, and the same in
	// each attempt. For a copy read from history it is its place there.
	Position  queue.Position
	Published time.Time

	consumer *Consumer
	settled  bool
}

// Ack pays for the message, all the way back to its producer.
func (d *Delivery) Ack() error { return d.post(link.Verdict{Op: link.Ack}) }

// ConfirmAck is Ack, but returns only once the ack is durable: the message is
// then never delivered again. After the lease has ended it still succeeds if
// the message has not been lent again, and otherwise returns [queue.ErrStaleDelivery].
func (d *Delivery) ConfirmAck(ctx context.Context) error {
	_, err := d.Forward(ctx)
	return err
}

// Release counts a failed attempt. The message is retried after the queue's
// backoff, or dead-lettered if it has reached max_attempts.
func (d *Delivery) Release() error { return d.post(link.Verdict{Op: link.Release}) }

// ReleaseAfter is Release with the given delay in place of the backoff. Zero means now.
func (d *Delivery) ReleaseAfter(delay time.Duration) error {
	if err := checkDelay(delay); err != nil {
		return err
	}
	return d.post(link.Verdict{Op: link.ReleaseAfter, Delay: delay})
}

// Return gives the message back untried: it is ready at once, and no attempt is counted.
func (d *Delivery) Return() error { return d.post(link.Verdict{Op: link.Return}) }

// Reject dead-letters the message, with detail as its explanation.
func (d *Delivery) Reject(detail string) error {
	return d.post(link.Verdict{Op: link.Reject, Detail: detail})
}

// Extend starts the delivery's lease afresh.
func (d *Delivery) Extend() error { return d.post(link.Verdict{Op: link.Extend}) }

// Forward acks the delivery and publishes its results in one commit, all or
// nothing, and returns once that is durable. It counts the room that the ack
// frees, and never waits for more. The results are not deduplicated. After an
// error other than [queue.ErrStaleDelivery] the delivery is still in hand.
func (d *Delivery) Forward(ctx context.Context, results ...Outgoing) ([]queue.Receipt, error) {
	receipts, err := d.consumer.Settle(ctx, Settlement{Ack: []uint64{d.Tag}, Publish: results})
	if err == nil {
		d.settled = true
	}
	return receipts, err
}

func (d *Delivery) post(v link.Verdict) error {
	if d.consumer.parts().Copies {
		return nil
	}
	if v.Op != link.Extend {
		d.settled = true
	}
	v.Tag = d.Tag
	return d.consumer.parts().Carrier.Post(v)
}

func checkDelay(delay time.Duration) error {
	if delay < 0 || delay > queue.MaxDuration {
		return queue.ErrInvalid.Withf("delay %s is not valid: use a duration from 0 to 10 years, such as 90s", delay)
	}
	return nil
}
