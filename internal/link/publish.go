package link

import "github.com/queuegraph/qengine/queue"

// MaxBatch is the most messages in one batch or commit, and the most verdicts in a settlement.
const MaxBatch = 65_536

// PublishOptions is the sum of a call's options.
type PublishOptions struct {
	WaitForRoom   bool
	WaitUntilPaid bool
	// Key, when not zero, is a UUIDv7 that names a whole batch. Sending the same
	// batch again with it, within the queue's dedupe window, stores nothing
	// twice and repeats the receipts. Messages without an id get KeyedID.
	Key [16]byte
}

// Waits reports whether the publish may wait for more than its commit.
func (o PublishOptions) Waits() bool { return o.WaitForRoom || o.WaitUntilPaid }

// A PublishOption changes how a publish behaves.
type PublishOption func(PublishOptions) PublishOptions

// Sum applies options in order.
func Sum(options []PublishOption) (sum PublishOptions) {
	for _, option := range options {
		sum = option(sum)
	}
	return sum
}

// With returns an option that stands for all of o.
func With(o PublishOptions) PublishOption {
	return func(PublishOptions) PublishOptions { return o }
}

// KeyedID returns the id of the message at index in the batch that key names.
func KeyedID(key [16]byte, index int) [16]byte {
	key[14], key[15] = byte(index>>8), byte(index)
	return key
}

// Results are the receipts of messages that were sent together.
type Results interface {
	// Done is closed once Receipt may be called.
	Done() <-chan struct{}
	Receipt(index int) queue.Receipt
}

// Refusal returns the Results of a message that was refused before it was sent.
func Refusal(err error) Results {
	done := make(chan struct{})
	close(done)
	return refusal{done, err}
}

type refusal struct {
	done chan struct{}
	err  error
}

func (r refusal) Done() <-chan struct{}     { return r.done }
func (r refusal) Receipt(int) queue.Receipt { return queue.Receipt{Err: r.err} }

// FirstError returns the error of the first receipt that has one.
func FirstError(receipts []queue.Receipt) error {
	for i := range receipts {
		if receipts[i].Err != nil {
			return receipts[i].Err
		}
	}
	return nil
}
