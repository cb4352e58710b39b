// Package bridge makes NATS subjects and JetStream streams edges of an engine.
//
// A bridge runs on the caller's connection, which it may share with others and
// never closes. Give that connection nats.MaxReconnects(-1): a bridge waits out
// any outage, and meanwhile the engine's Stats and Why say what it waits for.
// Close a bridge before its connection and its engine.
package bridge

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/queuegraph/qengine/queue"
)

// The starts of the names of a bridge's producer, consumer and reply mailbox.
const (
	inPrefix    = "nats.in."
	outPrefix   = "nats.out."
	replyPrefix = "nats.reply."
)

const (
	// owner has a colon, so that no user of a daemon can attach in a bridge's place.
	owner = "nats:bridge"
	// tick is how often a bridge looks at its connection and its timers.
	tick = 100 * time.Millisecond
	// retryPause is the wait before a refused subscription or a missing stream is tried again.
	retryPause = time.Second
	// serverPatience bounds a round trip to the NATS server.
	serverPatience = 5 * time.Second
	// drainPatience bounds how long Close waits for what is under way.
	drainPatience = 2 * time.Second
	// maxFlightBytes bounds what is sent or pulled and not yet confirmed.
	maxFlightBytes = 8 << 20
)

// A Bridge is a running edge between an engine and NATS. It is safe for concurrent use.
type Bridge struct {
	report *report
	remove func(context.Context) error
	stop   context.CancelFunc
	done   chan struct{}
	// These are set before done is closed.
	cause, closeErr error
}

// A role is the work of one kind of bridge.
type role interface {
	// run returns nil once ctx has ended and the role has drained, or else why it cannot go on.
	run(ctx context.Context) error
	// detach lets go of the engine and the connection, and keeps what is durable.
	detach() error
	// remove deletes what is durable, after detach.
	remove(ctx context.Context) error
}

func start(r role, report *report) *Bridge {
	life, stop := context.WithCancel(context.Background())
	b := &Bridge{report: report, remove: r.remove, stop: stop, done: make(chan struct{})}
	report.publish()
	go func() {
		defer close(b.done)
		defer stop()
		if b.cause = r.run(life); b.cause != nil && !errors.Is(b.cause, queue.ErrClosed) {
			report.logger.Warn("a NATS bridge has stopped", "error", b.cause)
		}
		b.closeErr = r.detach()
	}()
	return b
}

// Ready returns nil if the bridge is connected and subscribed, and otherwise why it is not. It does not block.
func (b *Bridge) Ready() error { return cmp.Or(b.Err(), b.report.outageErr()) }

// Done is closed when the bridge has stopped: it was closed, its queue or edge
// was deleted, its connection was closed for good, or the engine stopped.
func (b *Bridge) Done() <-chan struct{} { return b.done }

// Err returns why the bridge has stopped, or nil while it runs.
func (b *Bridge) Err() error {
	select {
	case <-b.done:
		return cmp.Or(b.cause, queue.ErrClosed.Withf("the bridge is closed"))
	default:
		return nil
	}
}

// Close stops the bridge. It stores and answers what has come in, waits briefly
// for the confirmations of what has gone out, and returns once that is durable.
// The next bridge of the same name goes on from there. Closing again does nothing.
func (b *Bridge) Close() error {
	b.stop()
	<-b.done
	return b.closeErr
}

// Delete is Close, and also removes what the bridge keeps in the engine. Messages
// that were not confirmed return to their queue. A JetStream consumer is left as it is.
func (b *Bridge) Delete(ctx context.Context) error { return errors.Join(b.Close(), b.remove(ctx)) }

// unlessMissing is for deleting an edge that may be gone already.
func unlessMissing(err error) error {
	if errors.Is(err, queue.ErrNoSelector) {
		return nil
	}
	return err
}
