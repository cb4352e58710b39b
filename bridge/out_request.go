package bridge

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/queuegraph/qengine/internal/subject"
	"github.com/queuegraph/qengine/queue"
)

// stallPatience is how long another engine may take to answer before it counts as holding the bridge up.
const stallPatience = time.Second

// A requester pays for a message once the answer to it says so.
type requester struct {
	*outlet
	config   ToSubjectConfig
	toEngine bool
	inbox    string // the start of each reply subject, which ends in a serial number
	listener *listener
	answers  chan *nats.Msg
	stopped  chan struct{}

	// flight holds what was sent, from the serial number first on. One that is settled is zero, and never the first.
	flight                  []parcel
	first                   uint64
	unanswered, flightBytes int
	// advancedAt is when the oldest request was last answered. A responder that takes one at a time starts on the next then.
	advancedAt   time.Time
	stalled      bool
	graphVersion uint64
}

func newRequester(nc *nats.Conn, config ToSubjectConfig) *requester {
	r := &requester{
		config: config, toEngine: config.Confirm == ConfirmReply && config.toEngine(), inbox: nc.NewInbox() + ".",
		answers: make(chan *nats.Msg, fetchSize), stopped: make(chan struct{}),
	}
	r.listener = &listener{watch: newWatch(nc), subject: r.inbox + "*", handle: func(m *nats.Msg) {
		if len(m.Data) > maxAnswerBytes {
			m.Data = nil // no confirmation is so long, and a responder's own answer is not read
		}
		select {
		case r.answers <- m:
		case <-r.stopped:
		}
	}}
	return r
}

func (r *requester) stopListening() {
	if r != nil {
		close(r.stopped)
		r.listener.close()
	}
}

func (r *requester) detach() error {
	r.stopListening()
	return r.outlet.detach()
}

func (r *requester) run(ctx context.Context) error {
	r.startFetching(ctx)
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	r.probing = !r.manySubjects
	for r.readTimeout(); ; r.send(ctx) {
		select {
		case <-ctx.Done():
			r.drain()
			return nil
		case deliveries := <-r.fetched:
			r.add(deliveries)
		case answer := <-r.answers:
			r.settle(answer)
			r.settleArrived()
		case <-ticker.C:
			outage := r.listener.tend(ctx)
			if ctx.Err() != nil {
				continue
			}
			r.readTimeout()
			r.checkFlight(ctx, outage)
			if err := r.tend(time.Now(), outage); err != nil {
				return err
			}
		}
	}
}

// readTimeout follows the queue's ack_wait, unless the bridge has a time-out of its own.
func (r *requester) readTimeout() {
	version := r.engine.GraphVersion()
	if r.config.Timeout != 0 {
		r.timeout = r.config.Timeout
	} else if r.timeout == 0 || version != r.graphVersion {
		settings, _ := r.engine.Queue(context.Background(), r.config.Queue) // without its queue the consumer ends
		r.timeout, r.graphVersion = settings.WithDefaults().AckWait, version
	}
}

func (r *requester) send(ctx context.Context) {
	now := time.Now()
	if r.stalled || !r.maySend(now) {
		return
	}
	if r.watch.reconnected() {
		r.recall()
	}
	for len(r.waiting) > 0 && r.flightHasRoom() && !now.Before(r.probeAt) {
		if p, ok := r.sendNext(r.inbox+strconv.FormatUint(r.first+uint64(len(r.flight)), 36), now); ok {
			r.flight, r.unanswered, r.flightBytes = append(r.flight, p), r.unanswered+1, r.flightBytes+len(p.Body)
		}
		if now.Before(r.carefulUntil) {
			err := r.watch.flush(ctx)
			if r.setBackDenied(); err != nil {
				return
			}
			r.settleArrived()
		}
	}
}

func (r *requester) flightHasRoom() bool {
	if r.probing {
		return r.unanswered == 0
	}
	return r.unanswered < max(usualFlight, r.config.Credit) && r.flightBytes < maxFlightBytes
}

// land takes a request out of the flight.
func (r *requester) land(index int) parcel {
	p := r.flight[index]
	r.flight[index], r.unanswered, r.flightBytes = parcel{}, r.unanswered-1, r.flightBytes-len(p.Body)
	for len(r.flight) > 0 && r.flight[0].Delivery == nil {
		r.flight, r.first, r.stalled = r.flight[1:], r.first+1, false
	}
	return p
}

// recall has all that is unanswered sent again.
func (r *requester) recall() {
	for len(r.flight) > 0 {
		r.putBack(r.land(0))
	}
	r.probing = !r.manySubjects
}

func (r *requester) settleArrived() {
	for range len(r.answers) {
		r.settle(<-r.answers)
	}
}

func (r *requester) settle(answer *nats.Msg) {
	serial, err := strconv.ParseUint(strings.TrimPrefix(answer.Subject, r.inbox), 36, 64)
	index := serial - r.first
	if err != nil || index >= uint64(len(r.flight)) || r.flight[index].Delivery == nil {
		return // it is late, or not the first answer
	}
	if index == 0 {
		r.advancedAt = time.Now()
	}
	p := r.land(int(index))
	v, cause := judge(answer, p.subject, r.config.Confirm, r.toEngine)
	if v == notTaken {
		r.setBack(p, cause)
		return
	}
	if len(r.flight) == 0 {
		r.probing = false
	}
	if v == failed {
		r.fail(p, cause)
		return
	}
	if r.pay(p); cause != nil {
		r.report.failure("a message was taken, but not by the queue that it was sent to", cause, "id", p.ID)
		r.note(cause)
	}
}

// checkFlight deals with the requests that will get no answer.
func (r *requester) checkFlight(ctx context.Context, outage error) {
	r.settleArrived()
	if r.watch.reconnected() || outage != nil {
		r.recall()
	}
	r.setBackDenied()
	if len(r.flight) == 0 {
		return
	}
	now := time.Now()
	if oldest := r.flight[0]; r.toEngine && now.Sub(oldest.sentAt) > stallPatience {
		// What is sent now could overtake the oldest, once its wait for room has ended.
		r.stalled = !r.manySubjects
		r.note(queue.ErrQueueFull.Withf("the engine behind %q has no room, or does not answer", oldest.subject))
	}
	if r.probing && !r.toEngine && r.config.Confirm == ConfirmReply && now.After(r.probeAt) && now.Sub(r.flight[0].sentAt) > probePause {
		r.probing = false // somebody listens, or the server would have said so by now
		r.note(nil)
	}
	if !r.overdue(now) {
		return
	}
	// Silence is the responder's only if the server can still be heard.
	if err := r.watch.flush(ctx); err != nil || r.watch.reconnected() {
		r.recall()
		r.pause(err)
		return
	}
	r.settleArrived()
	for r.setBackDenied(); r.overdue(now); {
		p := r.land(0)
		if cause := fmt.Errorf("no answer came from %q within %s", p.subject, r.timeout); r.toEngine || r.config.Confirm == ConfirmStream {
			r.setBack(p, cause) // these store a repeat only once, and no message is the cause of their silence
		} else {
			r.probing = false
			r.fail(p, cause)
		}
	}
}

func (r *requester) overdue(now time.Time) bool {
	return len(r.flight) > 0 && now.Sub(r.flight[0].sentAt) > r.timeout && now.Sub(r.advancedAt) > r.timeout
}

func (r *requester) setBackDenied() {
	d := r.watch.denied()
	for i := len(r.flight) - 1; i >= 0 && d.publish; i-- {
		if r.flight[i].subject == d.subject {
			r.setBack(r.land(i), d.err())
		}
	}
	if now := time.Now(); d.publish && r.manySubjects && subject.Overlap(d.subject, subject.Covering(r.config.Subject)) {
		if now.After(r.carefulUntil) {
			r.recall()
		}
		r.carefulUntil = now.Add(carefulPeriod)
	}
}

// drain waits briefly for the answers that are due, each of which spares a duplicate.
func (r *requester) drain() {
	deadline := time.After(drainPatience)
	for len(r.flight) > 0 && !r.stalled && r.watch.nc.IsConnected() {
		select {
		case answer := <-r.answers:
			r.settle(answer)
		case <-r.consumer.Done():
			return
		case <-deadline:
			return
		}
	}
}
