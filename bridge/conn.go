package bridge

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/queuegraph/qengine/queue"
)

// A watch follows the state of a connection without replacing its owner's
// handlers. Each goroutine that needs one has its own.
type watch struct {
	nc         *nats.Conn
	reconnects uint64
	lastErr    error
}

func newWatch(nc *nats.Conn) *watch {
	return &watch{nc: nc, reconnects: nc.Stats().Reconnects, lastErr: nc.LastError()}
}

func checkConn(nc *nats.Conn) error {
	if nc == nil {
		return queue.ErrInvalid.Withf("the bridge has no NATS connection: give it one from nats.Connect")
	}
	return closedErr(nc)
}

func closedErr(nc *nats.Conn) error {
	if !nc.IsClosed() {
		return nil
	}
	if err := nc.LastError(); err != nil {
		return fmt.Errorf("%w, after: %w", nats.ErrConnectionClosed, err)
	}
	return nats.ErrConnectionClosed
}

// down returns why the connection cannot be used now, or nil.
func (w *watch) down() error {
	if w.nc.IsConnected() {
		return nil
	}
	if err := w.nc.LastError(); err != nil && !errors.Is(err, nats.ErrPermissionViolation) && !errors.Is(err, nats.ErrSlowConsumer) {
		return queue.ErrUnavailable.Withf("the connection to NATS is down (%v)", err)
	}
	return queue.ErrUnavailable.Withf("the connection to NATS is down")
}

// reconnected reports whether the connection was made anew since the last call. What was under way may then be lost.
func (w *watch) reconnected() bool {
	before := w.reconnects
	w.reconnects = w.nc.Stats().Reconnects
	return w.reconnects != before
}

// publish refuses while the connection is down, and on a new one until reconnected has
// told of it: the message would overtake those that the old connection lost.
func (w *watch) publish(m *nats.Msg) error {
	if err := w.down(); err != nil {
		return err
	}
	if w.nc.Stats().Reconnects != w.reconnects {
		return errInterrupted
	}
	err := w.nc.PublishMsg(m)
	if errors.Is(err, nats.ErrReconnectBufExceeded) {
		return cmp.Or(w.down(), errInterrupted)
	}
	return err
}

var errInterrupted error = queue.ErrUnavailable.Withf("the connection to NATS was interrupted")

// flush returns nil once the server has dealt with all that was sent before.
func (w *watch) flush(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, serverPatience)
	defer cancel()
	if err := w.nc.FlushWithContext(ctx); err != nil {
		if down := w.down(); down != nil {
			return down
		}
		return queue.ErrUnavailable.Withf("the NATS server does not answer")
	}
	return nil
}

// A denial is a subject that the server's permissions have refused.
type denial struct {
	subject string
	publish bool
}

func (d denial) err() error {
	verb := "subscribe"
	if d.publish {
		verb = "publish"
	}
	return queue.ErrForbidden.Withf("the NATS server denies permission to %s to %q: allow that to the bridge's NATS user", verb, d.subject)
}

// denied returns the latest denial since the last call, or the zero one. The
// server answers a denied request with nothing but this error on the connection.
func (w *watch) denied() denial {
	err := w.nc.LastError()
	if !errors.Is(err, nats.ErrPermissionViolation) || err == w.lastErr { //nolint:errorlint // Each denial is a new value.
		return denial{}
	}
	w.lastErr = err
	what, rest, _ := strings.Cut(err.Error(), " to ")
	quoted, _ := strconv.QuotedPrefix(rest)
	name, _ := strconv.Unquote(quoted)
	return denial{subject: name, publish: strings.HasSuffix(what, "Publish")}
}

// A listener keeps one subscription alive, and knows whether the server has it.
type listener struct {
	watch          *watch
	subject, group string
	handle         nats.MsgHandler

	sub       *nats.Subscription
	confirmed bool
	refusal   error
	retryAt   time.Time
	// dropped counts what the buffers of earlier subscriptions had no room for, and droppedNow that of sub.
	dropped, droppedNow int
}

// Bounds on what has arrived on a subscription and is not yet handled.
const (
	maxPendingMessages = 256 << 10
	maxPendingBytes    = 64 << 20
)

// tend returns nil if the server has the subscription, and otherwise tries to bring that about.
func (l *listener) tend(ctx context.Context) error {
	if err := l.watch.down(); err != nil {
		l.confirmed = false
		return err
	}
	if l.watch.reconnected() {
		l.confirmed = false
	}
	if l.sub == nil {
		if time.Now().Before(l.retryAt) {
			return l.refusal
		}
		sub, err := l.watch.nc.QueueSubscribe(l.subject, l.group, l.handle)
		if err != nil {
			return fmt.Errorf("cannot subscribe to %q: %w", l.subject, err)
		}
		l.sub, l.confirmed = sub, false
		_ = sub.SetPendingLimits(maxPendingMessages, maxPendingBytes) // it fails only on a connection that has just closed
	}
	if !l.confirmed {
		if err := l.watch.flush(ctx); err != nil {
			return err
		}
	}
	if d := l.watch.denied(); d == (denial{subject: l.subject}) {
		l.close()
		l.refusal, l.retryAt = d.err(), time.Now().Add(retryPause)
		return l.refusal
	}
	l.confirmed = true
	return nil
}

// overrun returns how many messages the subscription's buffer has had no room for.
func (l *listener) overrun() int {
	if n, err := l.sub.Dropped(); err == nil {
		l.droppedNow = n
	}
	return l.dropped + l.droppedNow
}

// drain has the server send no more, and waits until what it has sent is handled.
func (l *listener) drain() {
	if l.sub == nil || l.watch.nc.IsConnected() && l.sub.Drain() != nil {
		return
	}
	poll := time.NewTicker(time.Millisecond)
	defer poll.Stop()
	for deadline := time.Now().Add(serverPatience); time.Now().Before(deadline); <-poll.C {
		l.overrun()
		if pending, _, err := l.sub.Pending(); err != nil || pending == 0 && !l.watch.nc.IsConnected() {
			return
		}
	}
}

// close counts what is not yet handled as dropped.
func (l *listener) close() {
	if l.sub != nil {
		pending, _, _ := l.sub.Pending()
		l.dropped, l.droppedNow = l.overrun()+max(pending, 0), 0
		_ = l.sub.Unsubscribe() // it may have ended already
		l.sub = nil
	}
}

// refusesStart reports whether a first try failed for a reason that waiting is unlikely to cure.
func refusesStart(err error, keepTrying bool) bool {
	return err != nil && !keepTrying && !errors.Is(err, queue.ErrUnavailable)
}
