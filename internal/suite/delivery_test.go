package suite

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/queuegraph/qengine/deadletter"
	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

func TestAReleaseIsRetriedAfterItsBackoffUntilAttemptsRunOut(t *testing.T) {
	both(t, func(t *testing.T, w world) {
		const backoff = 20 * time.Millisecond
		w.declare("q", queue.Config{MaxAttempts: 3, Backoff: backoff})
		w.publish("q", "a")
		c, began := w.consume("q", edge.ConsumerConfig{}), time.Now()
		for attempt := 1; attempt <= 3; attempt++ {
			d := w.next(c, "a")
			equal(t, d.Attempt, attempt)
			w.ok(d.Release())
		}
		equal(t, time.Since(began) >= backoff+2*backoff-2*time.Millisecond, true)
		x := w.deadLetter(queue.DeadLetter)
		equal(t, x, deadletter.Exception{Reason: deadletter.MaxAttempts, Queue: "q", Attempts: 3, Time: x.Time})
	})
}

func TestWaitingForARetryFreesTheConsumerButNotUpstream(t *testing.T) {
	both(t, func(t *testing.T, w world) {
		w.declare("first", queue.Config{})
		w.declare("last", queue.Config{Backoff: time.Hour})
		w.link(selector.Config{Name: "hop", From: "first", Move: "last"})
		w.publish("first", "a b")
		c := w.consume("last", edge.ConsumerConfig{Credit: 1})
		w.ok(w.next(c, "a").Release())
		w.ok(w.next(c, "b").ReleaseAfter(0))
		d := w.next(c, "b")
		equal(t, d.Attempt, 2)
		w.ok(d.Return())
		d = w.next(c, "b")
		equal(t, d.Attempt, 2)
		w.fails(d.ReleaseAfter(-1), queue.ErrInvalid, "delay")
		w.ok(d.ConfirmAck(w.ctx))
		stats := w.stats()
		equal(t, []int64{stats.Queues["last"].Retrying, stats.Selectors["hop"].Outstanding}, []int64{1, 1})
	})
}

func TestALateAckSucceedsUnlessTheMessageWasLentAgain(t *testing.T) {
	both(t, func(t *testing.T, w world) {
		w.declare("patient", queue.Config{AckWait: 100 * time.Millisecond, Backoff: time.Hour})
		w.publish("patient", "a")
		late := w.next(w.consume("patient", edge.ConsumerConfig{}), "a")
		w.holds("patient", 1, 0)
		w.ok(late.ConfirmAck(w.ctx))
		w.holds("patient", 0, 0)

		w.declare("hasty", queue.Config{AckWait: 100 * time.Millisecond, Backoff: queue.Off, MaxAttempts: queue.Off})
		w.publish("hasty", "b")
		c := w.consume("hasty", edge.ConsumerConfig{})
		stale := w.next(c, "b")
		equal(t, w.next(c, "b").Attempt, 2)
		w.fails(stale.ConfirmAck(w.ctx), queue.ErrStaleDelivery)
		equal(t, w.stats().Selectors[c.Name()].Paid, 0)
	})
}

func TestPrefetchedDeliveriesAndRunningHandlersKeepTheirLeases(t *testing.T) {
	both(t, func(t *testing.T, w world) {
		w.declare("q", queue.Config{AckWait: time.Second})
		w.declare("clock", queue.Config{})
		w.publish("q", "slow prefetched")
		clock := w.consume("clock", edge.ConsumerConfig{})
		ctx, stop := context.WithCancel(w.ctx)
		defer stop()
		w.ok(w.consume("q", edge.ConsumerConfig{}).Handle(ctx, func(_ context.Context, d *edge.Delivery) error {
			if string(d.Body) == "prefetched" {
				stop()
				return nil
			}
			return errors.Join(errOf(w.Publish(ctx, "clock", queue.Message{Delay: 1300 * time.Millisecond})), errOf(clock.Next(ctx)))
		}, edge.HandleOptions{}))
		q := w.stats().Queues["q"]
		equal(t, []int64{q.Processed, q.Retries}, []int64{2, 0})
	})
}

func TestAHandlerSettlesByItsResult(t *testing.T) {
	both(t, func(t *testing.T, w world) {
		w.declare("q", queue.Config{Backoff: queue.Off})
		w.publish("q", "good flaky poison")
		ctx, stop := context.WithCancel(w.ctx)
		c, ended := w.consume("q", edge.ConsumerConfig{}), make(chan error)
		go func() {
			ended <- c.Handle(ctx, func(_ context.Context, d *edge.Delivery) error {
				if string(d.Body) == "poison" {
					return edge.Permanent(errors.New("it cannot be parsed"))
				}
				if string(d.Body) == "flaky" && d.Attempt == 1 {
					return errors.New("not yet")
				}
				return nil
			}, edge.HandleOptions{Concurrency: 3})
		}()
		w.holds("q", 0, 0)
		stop()
		w.ok(<-ended)
		x := w.deadLetter(queue.DeadLetter)
		equal(t, x, deadletter.Exception{Reason: deadletter.Rejected, Detail: "it cannot be parsed", Queue: "q", Attempts: x.Attempts, Time: x.Time})
		equal(t, w.stats().Queues["q"].Processed, 2)
	})
}

func TestAPoisonMessageTakesNoNeighbourWithIt(t *testing.T) {
	both(t, func(t *testing.T, w world) {
		w.declare("q", queue.Config{AckWait: 400 * time.Millisecond, Backoff: queue.Off, MaxAttempts: 2})
		w.publish("q", "poison b c")
		dead := w.consume("q", edge.ConsumerConfig{})
		w.ok(w.SetPaused(w.ctx, dead.Name(), true))
		for _, body := range []string{"poison", "b", "c"} {
			w.next(dead, body)
		}
		w.holds("q", 3, 0)

		c := w.consume("q", edge.ConsumerConfig{})
		w.next(c, "poison")
		w.work(c, "b c")
		equal(t, w.deadLetter(queue.DeadLetter).Reason, deadletter.MaxAttempts)
		equal(t, bodies(w.peek(queue.DeadLetter, queue.PeekOptions{})), "poison")
	})
}

func TestATimeToLiveFiresInAQueueAndNeverInAHand(t *testing.T) {
	both(t, func(t *testing.T, w world) {
		w.declare("q", queue.Config{})
		w.declare("short", queue.Config{TTL: 10 * time.Millisecond})
		w.declare("failed", queue.Config{})
		w.link(selector.Config{Name: "expired", From: "short", When: selector.DeadLetter, Move: "failed"})
		w.send("short", queue.Message{TTL: time.Hour})
		equal(t, w.deadLetter("failed").Reason, deadletter.Expired)

		c := w.consume("q", edge.ConsumerConfig{Credit: 1})
		w.send("q", queue.Message{Body: []byte("held"), TTL: 500 * time.Millisecond})
		w.send("q", queue.Message{Body: []byte("waiting"), TTL: 500 * time.Millisecond})
		d := w.next(c, "held")
		equal(t, d.TTL > 0 && d.TTL <= 500*time.Millisecond, true)
		w.holds("q", 0, 1)
		w.ok(d.ConfirmAck(w.ctx))
		equal(t, w.stats().Queues["q"].Discarded, map[string]int64{string(deadletter.Expired): 1})
	})
}

func TestADelayedMessageWaitsAndHoldsNoCredit(t *testing.T) {
	both(t, func(t *testing.T, w world) {
		w.declare("q", queue.Config{})
		c, due := w.consume("q", edge.ConsumerConfig{Credit: 1}), time.Now().Add(time.Hour).Truncate(time.Second)
		w.send("q", queue.Message{Body: []byte("later"), NotBefore: due})
		began := time.Now()
		w.send("q", queue.Message{Body: []byte("soon"), Delay: 50 * time.Millisecond})
		w.work(c, "soon")
		equal(t, time.Since(began) >= 49*time.Millisecond, true)
		entry := w.peek("q", queue.PeekOptions{})[0]
		equal(t, entry.State, queue.Delayed)
		equal(t, entry.Due.Equal(due), true)
	})
}

func TestAGroupKeepsItsOrderAcrossHopsAndBlocksOnlyItself(t *testing.T) {
	both(t, func(t *testing.T, w world) {
		w.declare("first", queue.Config{})
		w.declare("last", queue.Config{})
		w.link(selector.Config{Name: "hop", From: "first", Move: "last"})
		for _, body := range []string{"a1", "a2", "b1", "b2"} {
			w.send("first", queue.Message{Body: []byte(body), Group: body[:1]})
		}
		c := w.consume("last", edge.ConsumerConfig{})
		stuck := w.next(c, "a1")
		w.work(c, "b1 b2")
		equal(t, w.stats().Queues["first"].Blocked, 1)
		w.ok(stuck.Ack())
		w.work(c, "a2")
	})
}

func TestPriorityGoesFirstButNeverReordersAGroup(t *testing.T) {
	both(t, func(t *testing.T, w world) {
		w.declare("q", queue.Config{})
		w.send("q", queue.Message{Body: []byte("low")})
		w.send("q", queue.Message{Body: []byte("g1"), Group: "g", Priority: 1})
		w.send("q", queue.Message{Body: []byte("g2"), Group: "g", Priority: 9})
		w.send("q", queue.Message{Body: []byte("high"), Priority: 5})
		c := w.consume("q", edge.ConsumerConfig{Credit: 1})
		w.work(c, "high g1 g2 low")
	})
}

func TestForwardIsAllOrNothing(t *testing.T) {
	both(t, func(t *testing.T, w world) {
		w.declare("in", queue.Config{Limit: 1})
		w.declare("out", queue.Config{Limit: 1})
		w.publish("in", "job")
		c := w.consume("in", edge.ConsumerConfig{})
		d := w.next(c, "job")
		result := edge.Outgoing{Queue: "out", Message: text("result")}
		w.fails(errOf(d.Forward(w.ctx, result, result)), queue.ErrQueueFull)
		w.fails(errOf(d.Forward(w.ctx, result, edge.Outgoing{Queue: "nowhere"})), queue.ErrNoQueue)
		w.fails(errOf(d.Forward(w.ctx, edge.Outgoing{Queue: "out", Message: queue.Message{Priority: 10}})), queue.ErrInvalid)
		w.holds("in", 0, 1)
		w.holds("out", 0, 0)

		// The second result fits only the room that the ack frees.
		receipts, err := d.Forward(w.ctx, result, edge.Outgoing{Queue: "in", Message: text("again")})
		w.ok(err)
		equal(t, receipts[0], queue.Receipt{ID: w.peek("out", queue.PeekOptions{})[0].ID, Outcome: queue.Stored})
		equal(t, w.next(c, "again").ID, receipts[1].ID)
		w.declare("out", queue.Config{})
		w.fails(errOf(d.Forward(w.ctx, result)), queue.ErrStaleDelivery)
		w.holds("out", 1, 0)
	})
}

func TestHistoryCanBeBrowsedAndReplayed(t *testing.T) {
	both(t, func(t *testing.T, w world) {
		w.declare("q", queue.Config{History: 3})
		worker := w.consume("q", edge.ConsumerConfig{})
		w.publish("q", "a b c d")
		w.work(worker, "a b c d")
		history := w.peek("q", queue.PeekOptions{History: true})
		equal(t, bodies(history), "b c d")

		oldest := w.consume("q", edge.ConsumerConfig{Start: edge.Start{Oldest: true}})
		middle := w.consume("q", edge.ConsumerConfig{Start: edge.Start{Position: history[1].Position}})
		timed := w.consume("q", edge.ConsumerConfig{Start: edge.Start{Time: history[2].Processed.Add(time.Second)}})
		w.work(oldest, "b c d")
		w.work(middle, "c d")
		w.publish("q", "e")
		for _, c := range []*edge.Consumer{oldest, middle, timed} {
			w.work(c, "e")
		}
	})
}

func TestRedriveSendsDeadLettersBackRestored(t *testing.T) {
	both(t, func(t *testing.T, w world) {
		w.declare("q", queue.Config{})
		c := w.consume("q", edge.ConsumerConfig{})
		for _, body := range []string{"a", "b"} {
			w.send("q", queue.Message{Body: []byte(body), Address: "to." + body, ReturnAddress: "back", Headers: queue.Headers{"Kind": {body}}})
			w.ok(w.next(c, body).Reject("no"))
		}
		w.holds(queue.DeadLetter, 2, 0)
		options := deadletter.RedriveOptions{Filter: `headers.Kind == "b"`, DryRun: true}
		for _, waiting := range []int64{2, 1} {
			result, err := w.Redrive(w.ctx, queue.DeadLetter, options)
			w.ok(err)
			equal(t, result, deadletter.RedriveResult{Redriven: 1, Targets: map[string]int64{"q": 1}, Skipped: 1})
			w.holds(queue.DeadLetter, waiting, 0)
			options.DryRun = false
		}
		d := w.next(c, "b")
		equal(t, d.Message, queue.Message{ID: d.ID, Body: []byte("b"), Address: "to.b", ReturnAddress: "back", Headers: queue.Headers{"Kind": {"b"}}})
		equal(t, d.Attempt, 1)
		w.fails(errOf(w.Redrive(w.ctx, "nowhere", deadletter.RedriveOptions{})), queue.ErrNoQueue)
	})
}
