package wsrm

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"sync"
	"time"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/rmdest"
	"github.com/queuegraph/qengine/internal/soap"
	"github.com/queuegraph/qengine/queue"
)

// How often a full queue is offered what a sequence holds.
const (
	firstRoomRetry = 20 * time.Millisecond
	lastRoomRetry  = 2 * time.Second
)

// inbound joins one sequence to its producer. While idle it has a timer and no goroutine.
type inbound struct {
	*rmdest.Terms
	d *Destination

	arrivalsMu sync.Mutex
	arrivals   []*arrival // messages that wait for mu, and will share a commit

	// mu is held across commits, so state is always what is durable.
	mu       sync.Mutex
	producer *edge.Producer
	state    *rmdest.Sequence // nil once the sequence is gone
	inDoubt  bool             // a commit failed without saying whether it took effect
	trouble  string

	timer     *time.Timer
	armedFor  time.Time
	roomRetry time.Duration
	calling   bool          // a callback is in progress
	watching  bool          // a goroutine waits for a payment
	replied   chan struct{} // closed when any request gets its reply
}

func (in *inbound) token() string { return strings.TrimPrefix(in.ID, "urn:uuid:") }

func (in *inbound) claim(id string) claim { return claim{in.Creator, id} }

func (in *inbound) conditions() rmdest.Conditions {
	account, _ := in.producer.Account()
	d := in.d
	return rmdest.Conditions{
		Now: time.Now(), Window: int(d.window.Load()), FlowControl: !d.config.NoFlowControl, Inactivity: d.config.Inactivity,
		Outstanding: int(account.Outstanding), Crowded: d.kept.Load() >= maxKeptBytes,
	}
}

// locked runs f for a peer that addresses the sequence, unless that has ended.
func (in *inbound) locked(f func() (*soap.Envelope, error)) (*soap.Envelope, error) {
	in.mu.Lock()
	defer in.mu.Unlock()
	defer in.tend()
	if err := in.usable(); err != nil {
		return nil, err
	}
	return f()
}

func (in *inbound) usable() error {
	if in.state == nil || in.state.IsEnded() {
		return unknownSequence(in.ID)
	}
	if err := in.producer.Err(); errors.Is(err, queue.ErrProducerClosed) || errors.Is(err, queue.ErrNoQueue) {
		_ = in.detach() // its producer was deleted
		return unknownSequence(in.ID)
	} else if err != nil {
		return err
	}
	in.state.Touch(time.Now())
	return in.resolveDoubt()
}

func (in *inbound) resolveDoubt() error {
	if !in.inDoubt {
		return nil
	}
	stored, err := in.producer.State(in.d.life)
	if err != nil {
		return err
	}
	state, err := rmdest.Restore(stored, time.Now())
	if state == nil {
		return errors.Join(queue.ErrStore.Withf("the sequence's state cannot be read"), err)
	}
	in.adopt(state)
	in.inDoubt = false
	return nil
}

func (in *inbound) adopt(state *rmdest.Sequence) {
	if grown := state.KeptBytes() - in.state.KeptBytes(); grown != 0 {
		in.d.kept.Add(int64(grown))
	}
	in.state = state
}

// isRefusal reports whether a commit that failed with err certainly changed nothing.
func isRefusal(err error) bool {
	for _, refusal := range []error{queue.ErrQueueFull, queue.ErrDiskFull, queue.ErrLimit, queue.ErrNoQueue} {
		if errors.Is(err, refusal) {
			return true
		}
	}
	return blamesMessage(err)
}

func blamesMessage(err error) bool {
	return errors.Is(err, queue.ErrTooLarge) || errors.Is(err, queue.ErrInvalid) || errors.Is(err, queue.ErrUnroutable)
}

// change lets f change the sequence, and keeps the change only if it becomes durable.
func (in *inbound) change(f func(*rmdest.Sequence, *edge.Handover)) error {
	if err := in.resolveDoubt(); err != nil {
		return err
	}
	next, h := in.state.Clone(), edge.Handover{}
	if f(next, &h); len(h.State) == 0 {
		return nil
	}
	if _, err := in.producer.Commit(context.WithoutCancel(in.d.life), h); err != nil {
		in.inDoubt, in.trouble = !isRefusal(err), "the engine refuses its messages: "+err.Error()
		return err
	}
	in.adopt(next)
	in.trouble = ""
	return nil
}

func (in *inbound) end() error {
	if in.state.IsEnded() {
		return nil
	}
	return in.change(func(s *rmdest.Sequence, h *edge.Handover) { s.End(h) })
}

// flush moves into the queue what is no longer behind a gap. Of an ended
// sequence it then dead-letters the rest, and deletes the producer.
func (in *inbound) flush() error {
	for count := in.state.Ready(); count > 0; count = min(count, in.state.Ready()) {
		err := in.change(func(s *rmdest.Sequence, h *edge.Handover) { s.Release(h, min(count, s.Ready())) })
		if err != nil && (count == 1 || !isRefusal(err)) {
			in.state.Block()
			return err
		}
		if err != nil {
			count /= 2
		}
	}
	if !in.state.IsEnded() {
		return nil
	}
	for more := true; more; {
		if err := in.change(func(s *rmdest.Sequence, h *edge.Handover) { more = s.Strand(h) }); err != nil {
			return err
		}
		if more {
			in.d.log.warn("a sequence ended with a message undelivered, which was dead-lettered", slog.String("sequence", in.ID))
		}
	}
	if err := in.producer.Delete(context.WithoutCancel(in.d.life)); err != nil {
		return err
	}
	return in.detach()
}

// detach drops the sequence from memory.
func (in *inbound) detach() error {
	in.d.kept.Add(-int64(in.state.KeptBytes()))
	in.state = nil
	in.wakeRequests()
	if in.timer != nil {
		in.timer.Stop()
	}
	in.d.unregister(in)
	return in.producer.Close()
}

// tend does what is due, sets the timer for what comes next, and brings stats up to date.
func (in *inbound) tend() {
	if in.state == nil || in.d.life.Err() != nil {
		return
	}
	c := in.conditions()
	next := in.state.Lapse(c)
	var err error
	if !c.Now.Before(next) {
		err = in.end()
	}
	if err == nil {
		err = in.flush()
	}
	if in.state == nil {
		return
	}
	if err == nil {
		in.roomRetry = 0
	} else if in.producer.Err() != nil {
		return // the engine has stopped, or the next request finds the producer gone
	} else {
		in.roomRetry = min(max(2*in.roomRetry, firstRoomRetry), lastRoomRetry)
		next = c.Now.Add(in.roomRetry)
	}
	if callback := in.callBack(); !callback.IsZero() && callback.Before(next) {
		next = callback
	}
	in.arm(next)
	in.producer.SetStatus(in.status(c))
}

// arm leaves a timer alone that fires too early: it then finds nothing due, and is set again.
func (in *inbound) arm(at time.Time) {
	if !in.armedFor.IsZero() && !at.Before(in.armedFor) {
		return
	}
	in.armedFor = at
	if in.timer != nil {
		in.timer.Reset(time.Until(at))
		return
	}
	in.timer = time.AfterFunc(time.Until(at), func() {
		in.d.spawn(func() { in.tendAfter(func() { in.armedFor = time.Time{} }) })
	})
}

func (in *inbound) tendAfter(f func()) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.state != nil {
		f()
		in.tend()
	}
}

func (in *inbound) status(c rmdest.Conditions) graph.EdgeStatus {
	s, received := in.state, in.state.Received()
	status := graph.EdgeStatus{
		Kind: prefix, Trouble: in.trouble,
		Counts: map[string]int64{"window": int64(c.Window), "received": int64(received.Count()), "held": int64(s.Held())},
		Details: map[string]string{
			"role": "destination", "sequence": in.ID, "version": string(in.RM), "state": "open",
			"acknowledged": received.String(), "gaps": received.Gaps().String(),
		},
	}
	if in.Creator != "" {
		status.Details["sender"] = in.Creator
	}
	if s.IsClosed() {
		status.Details["state"] = "closed"
	}
	if in.AcksTo != nil {
		status.Peer = display(in.AcksTo.Address)
	}
	if in.Offer != "" {
		awaited, unacknowledged := s.Exchanges()
		status.Counts["awaiting_reply"], status.Counts["unacknowledged_replies"] = int64(awaited), int64(unacknowledged)
	}
	if status.Trouble == "" && s.Held() > s.Ready() {
		status.Trouble = "messages are held until the peer sends number " + status.Details["gaps"]
	}
	return status
}
