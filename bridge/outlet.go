package bridge

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/engine"
)

const (
	fetchSize = 1024
	// probePause is the wait before the oldest message tries again a subject that took nothing.
	probePause = 250 * time.Millisecond
	// asideDelay is how long a message stays in its queue when its own subject, of several, took nothing.
	asideDelay = 2 * time.Second
	// carefulPeriod is how long after a denial of one subject, of several, each message has
	// a flush of its own. A connection tells only of its latest denial, which could hide another.
	carefulPeriod = 10 * time.Second
)

// A parcel is a delivery in an outlet's hand.
type parcel struct {
	*edge.Delivery
	expires time.Time // zero without a time to live
	subject string    // once it has been sent
	sentAt  time.Time
}

// An outlet holds a queue's deliveries until NATS has confirmed them. When the
// far end takes nothing it goes back to the oldest, and sends only that until it is confirmed.
type outlet struct {
	engine   *engine.Engine
	consumer *edge.Consumer
	watch    *watch
	report   *report
	// compose sets the subject and headers, or says why the message can never be sent.
	compose func(*edge.Delivery, *nats.Msg) error
	// manySubjects is set when one subject's silence says nothing of the next message's.
	manySubjects bool
	timeout      time.Duration

	fetched  chan []*edge.Delivery
	fetching sync.WaitGroup
	out      nats.Msg

	waiting      []parcel // not yet sent, in order unless unsorted
	unsorted     bool
	aside        []uint64 // tags that go back to the queue for a while
	probing      bool
	probeAt      time.Time
	carefulUntil time.Time
	notedAt      time.Time // of the hold-up that is reported

	sent, confirmed, failed *atomic.Int64
}

func newOutlet(e *engine.Engine, nc *nats.Conn, consumer *edge.Consumer, r *report) *outlet {
	return &outlet{
		engine: e, consumer: consumer, watch: newWatch(nc), report: r, fetched: make(chan []*edge.Delivery, 1),
		sent: r.counter("sent"), confirmed: r.counter("confirmed"), failed: r.counter("failed"),
	}
}

func (o *outlet) startFetching(ctx context.Context) {
	o.fetching.Go(func() {
		for {
			deliveries, err := o.consumer.Fetch(ctx, fetchSize)
			if err != nil {
				return // tend reports it
			}
			select {
			case o.fetched <- deliveries:
			case <-ctx.Done():
				return
			case <-o.consumer.Done():
				return
			}
		}
	})
}

func (o *outlet) add(deliveries []*edge.Delivery) {
	now := time.Now()
	o.waiting = slices.Grow(o.waiting, len(deliveries))
	for _, d := range deliveries {
		p := parcel{Delivery: d}
		if d.TTL > 0 {
			p.expires = now.Add(d.TTL)
		}
		o.waiting = append(o.waiting, p)
	}
}

// maySend reports whether a message waits and the far end is worth trying.
func (o *outlet) maySend(now time.Time) bool {
	return len(o.waiting) > 0 && !now.Before(o.probeAt) && o.report.outageErr() == nil && o.watch.nc.IsConnected()
}

// sendNext publishes the oldest message that waits, and reports whether it is now on its way.
// Here and below, settling fails only once the consumer has ended, which tend reports.
func (o *outlet) sendNext(reply string, now time.Time) (parcel, bool) {
	if o.unsorted {
		slices.SortFunc(o.waiting, func(a, b parcel) int { return cmp.Compare(a.Tag, b.Tag) })
		o.unsorted = false
	}
	p := o.waiting[0]
	o.waiting[0], o.waiting = parcel{}, o.waiting[1:]
	if p.returnIfExpired(now) {
		return p, false
	}
	o.out.Reply, o.out.Data = reply, p.Body
	if err := o.compose(p.Delivery, &o.out); err != nil {
		o.reject(p, err)
		return p, false
	}
	p.subject, p.sentAt = o.out.Subject, now
	switch err := o.watch.publish(&o.out); {
	case err == nil:
		o.sent.Add(1)
		return p, true
	case errors.Is(err, nats.ErrMaxPayload):
		o.reject(p, fmt.Errorf("the message has %d bytes and headers, and the NATS server's max_payload is %d: raise that, and redrive it", len(p.Body), o.watch.nc.MaxPayload()))
	case errors.Is(err, nats.ErrBadSubject), errors.Is(err, nats.ErrBadHeaderMsg):
		o.reject(p, fmt.Errorf("NATS cannot carry the message to %q: %w", p.subject, err))
	default:
		o.putBack(p)
		o.pause(fmt.Errorf("cannot publish to %q: %w", p.subject, err))
	}
	return p, false
}

// returnIfExpired leaves a message whose time is up to the engine, and brings the TTL of any other up to date.
func (p parcel) returnIfExpired(now time.Time) bool {
	if p.expires.IsZero() {
		return false
	}
	if p.TTL = p.expires.Sub(now); p.TTL > 0 {
		return false
	}
	_ = p.Return()
	return true
}

func (o *outlet) pay(p parcel) {
	_ = p.Ack()
	o.confirmed.Add(1)
	if !o.notedAt.IsZero() && !o.manySubjects {
		o.note(nil)
	}
}

func (o *outlet) reject(p parcel, cause error) {
	_ = p.Reject(cause.Error())
	o.failed.Add(1)
	o.report.failure("a message cannot be sent to NATS, and is dead-lettered", cause, "id", p.ID)
}

// fail counts an attempt.
func (o *outlet) fail(p parcel, cause error) {
	_ = p.Release()
	o.failed.Add(1)
	o.report.failure("an attempt to send a message to NATS failed", cause, "id", p.ID, "attempt", p.Attempt)
	o.note(cause)
}

func (o *outlet) putBack(p parcel) { o.waiting, o.unsorted = append(o.waiting, p), true }

// setBack has a message that its subject did not take tried again, at no cost in attempts.
func (o *outlet) setBack(p parcel, cause error) {
	if o.manySubjects {
		o.aside = append(o.aside, p.Tag)
		o.note(cause)
		return
	}
	o.putBack(p)
	o.pause(cause)
}

func (o *outlet) pause(cause error) {
	o.probing, o.probeAt = true, time.Now().Add(probePause)
	o.note(cause)
}

func (o *outlet) note(holdUp error) {
	if o.notedAt = time.Now(); holdUp == nil {
		o.notedAt = time.Time{}
	}
	o.report.setHoldUp(holdUp)
}

// tend does what is due at each tick, and returns why the outlet cannot go on.
func (o *outlet) tend(now time.Time, outage error) error {
	if err := cmp.Or(o.consumer.Err(), closedErr(o.watch.nc)); err != nil {
		return err
	}
	o.waiting = slices.DeleteFunc(o.waiting, func(p parcel) bool { return p.returnIfExpired(now) })
	if len(o.aside) > 0 {
		_, _ = o.consumer.Settle(context.Background(), edge.Settlement{Return: o.aside, Delay: new(asideDelay)})
		o.aside = nil
	}
	if !o.notedAt.IsZero() && now.Sub(o.notedAt) > troubleLingers && (!o.probing || len(o.waiting) == 0) {
		o.note(nil)
	}
	o.report.setOutage(outage)
	o.report.publish()
	return nil
}

// detach leaves what is not confirmed in the consumer's hand, in order, for the next bridge of this name.
func (o *outlet) detach() error {
	err := o.consumer.Close()
	o.fetching.Wait()
	return err
}

func (o *outlet) remove(ctx context.Context) error {
	return unlessMissing(o.engine.DeleteSelector(ctx, o.consumer.Name()))
}
