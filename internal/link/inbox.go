package link

import (
	"context"
	"sync"
	"time"
)

// An Inbox holds the deliveries that have reached a consumer and were not yet
// handed to its user. The consumer's credit bounds it.
type Inbox[D any] struct {
	mu      sync.Mutex
	info    ConsumerInfo
	batches [][]D
	missed  int64
	err     error
	filled  chan struct{} // holds a token while there may be something to take
	ended   chan struct{}
	onFill  func()
}

// NewInbox returns an empty inbox.
func NewInbox[D any]() *Inbox[D] {
	return &Inbox[D]{filled: make(chan struct{}, 1), ended: make(chan struct{})}
}

// SetInfo records who the consumer is now.
func (in *Inbox[D]) SetInfo(info ConsumerInfo) {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.info = info
}

// SetAckWait records the lease that the queue now gives its deliveries.
func (in *Inbox[D]) SetAckWait(d time.Duration) {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.info.AckWait = d
}

// Info returns who the consumer is.
func (in *Inbox[D]) Info() ConsumerInfo {
	in.mu.Lock()
	defer in.mu.Unlock()
	return in.info
}

// SetMissed records how many copies the consumer has missed in all.
func (in *Inbox[D]) SetMissed(n int64) {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.missed = n
}

// Missed returns what SetMissed recorded.
func (in *Inbox[D]) Missed() int64 {
	in.mu.Lock()
	defer in.mu.Unlock()
	return in.missed
}

// OnFill sets a function that is called after each Put, and once now.
func (in *Inbox[D]) OnFill(f func()) {
	in.mu.Lock()
	in.onFill = f
	in.mu.Unlock()
	f()
}

// Put adds deliveries, which the inbox then owns. It never blocks.
func (in *Inbox[D]) Put(batch []D) {
	in.mu.Lock()
	if in.err != nil || len(batch) == 0 {
		in.mu.Unlock()
		return
	}
	in.batches = append(in.batches, batch)
	onFill := in.onFill
	in.mu.Unlock()
	in.signal()
	if onFill != nil {
		onFill()
	}
}

func (in *Inbox[D]) signal() {
	select {
	case in.filled <- struct{}{}:
	default:
	}
}

// End drops what waits, and makes Take return err from now on. The first error stays.
func (in *Inbox[D]) End(err error) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.err == nil {
		in.err, in.batches = err, nil
		close(in.ended)
	}
}

// Ended is closed by End.
func (in *Inbox[D]) Ended() <-chan struct{} { return in.ended }

// Err returns what End was given, or nil.
func (in *Inbox[D]) Err() error {
	in.mu.Lock()
	defer in.mu.Unlock()
	return in.err
}

// TryTake removes and returns up to most deliveries, or none if none wait.
func (in *Inbox[D]) TryTake(most int) ([]D, error) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if len(in.batches) == 0 {
		return nil, in.err
	}
	first := in.batches[0]
	if len(first) > most {
		in.batches[0] = first[most:]
		return first[:most:most], nil
	}
	in.batches[0] = nil
	in.batches = in.batches[1:]
	return first, nil
}

// Take is TryTake, but waits for at least one delivery.
func (in *Inbox[D]) Take(ctx context.Context, most int) ([]D, error) {
	for woken := false; ; woken = true {
		if taken, err := in.TryTake(most); len(taken) > 0 || err != nil {
			if woken {
				in.signal() // another taker may be waiting for the rest
			}
			return taken, err
		}
		select {
		case <-in.filled:
		case <-in.ended:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// Each calls f for every delivery that waits. f must not use the inbox.
func (in *Inbox[D]) Each(f func(*D)) {
	in.mu.Lock()
	defer in.mu.Unlock()
	for _, batch := range in.batches {
		for i := range batch {
			f(&batch[i])
		}
	}
}
