package suite

import (
	"bytes"
	"context"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/queuegraph/qengine/deadletter"
	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

func TestAMessageArrivesExactlyAsItWasSent(t *testing.T) {
	both(t, func(t *testing.T, w world) {
		w.declare("q", queue.Config{})
		sent := queue.Message{
			ID: "näme 1", Address: "orders.eu", ReturnAddress: "replies", Group: "g", Priority: 7, Body: []byte{0, 0xff, '\r', '\n'},
			Headers: queue.Headers{"x-Mixed": {"b", "a", "b"}, "X-MIXED": {" padded "}, "Empty": {""}, "Latin1": {"\xe9"}},
		}
		equal(t, w.send("q", sent), queue.Receipt{ID: sent.ID, Outcome: queue.Stored})
		entry := w.peek("q", queue.PeekOptions{})[0]
		equal(t, entry.Message, sent)

		d := w.next(w.consume("q", edge.ConsumerConfig{}), string(sent.Body))
		equal(t, d.Message, sent)
		equal(t, d.Attempt, 1)
		equal(t, d.Position, entry.Position)
		equal(t, d.Published.Equal(entry.Published) && time.Since(d.Published) < time.Hour, true)
	})
}

func TestAnEmptyMessageGetsAnIDAndItsQueueAsAddress(t *testing.T) {
	both(t, func(t *testing.T, w world) {
		w.declare("q", queue.Config{})
		receipt := w.send("q", queue.Message{})
		id, err := uuid.Parse(receipt.ID)
		w.ok(err)
		equal(t, id.Version(), 7)
		d := w.next(w.consume("q", edge.ConsumerConfig{}), "")
		equal(t, []string{d.ID, d.Address}, []string{receipt.ID, "q"})
	})
}

func TestPipelinedPublishesKeepTheirOrderAndIDs(t *testing.T) {
	both(t, func(t *testing.T, w world) {
		w.declare("q", queue.Config{})
		body, pending := []byte{}, make([]edge.Pending, 5000)
		for i := range pending {
			body = strconv.AppendInt(body[:0], int64(i), 10) // the publish copies it
			pending[i] = w.PublishAsync(w.ctx, "q", queue.Message{Body: body})
		}
		c := w.consume("q", edge.ConsumerConfig{Credit: 512})
		for i, p := range pending {
			receipt, err := p.Wait(w.ctx)
			w.ok(err)
			d := w.next(c, strconv.Itoa(i))
			equal(t, d.ID, receipt.ID)
			w.ok(d.Ack())
		}
		w.ok(c.Close())
		equal(t, w.stats().Queues["q"].Processed, 5000)
	})
}

func TestEachMessageOfABatchHasItsOwnReceipt(t *testing.T) {
	both(t, func(t *testing.T, w world) {
		w.declare("q", queue.Config{Limit: 2500})
		batch := make([]queue.Message, 3000)
		batch[1].ID, batch[1500].ID = "twice", "twice"
		batch[2].Priority = 10
		batch[1200].Body = make([]byte, 2*w.MaxBodyBytes())
		receipts, err := w.PublishBatch(w.ctx, "q", batch)
		w.fails(err, queue.ErrInvalid, "priority")
		for i, r := range receipts {
			switch {
			case i == 2:
				w.fails(r.Err, queue.ErrInvalid)
			case i == 1200:
				w.fails(r.Err, queue.ErrTooLarge)
			case i == 1500:
				equal(t, r, queue.Receipt{ID: "twice", Outcome: queue.Duplicate})
			case i < 2503:
				equal(t, r, queue.Receipt{ID: r.ID, Outcome: queue.Stored})
			default:
				w.fails(r.Err, queue.ErrQueueFull)
			}
		}
		w.holds("q", 2500, 0)

		receipts, err = w.PublishBatch(w.ctx, "q", nil)
		w.ok(err)
		equal(t, len(receipts), 0)
	})
}

func TestConcurrentPublishersAgreeWithTheQueue(t *testing.T) {
	both(t, func(t *testing.T, w world) {
		w.declare("q", queue.Config{Limit: 100})
		var mu sync.Mutex
		var publishers sync.WaitGroup
		stored := map[string]bool{}
		for range 16 {
			publishers.Go(func() {
				for range 20 {
					if receipt, err := w.Publish(w.ctx, "q", text("m")); err == nil {
						mu.Lock()
						stored[receipt.ID] = true
						mu.Unlock()
					}
				}
			})
		}
		publishers.Wait()
		found := map[string]bool{}
		for _, entry := range w.peek("q", queue.PeekOptions{Count: 1000}) {
			found[entry.ID] = true
		}
		equal(t, len(found), 100)
		equal(t, found, stored)
	})
}

func TestAPublisherLearnsTheRealOutcome(t *testing.T) {
	both(t, func(t *testing.T, w world) {
		for name, config := range map[string]queue.Config{
			"full": {Limit: 1}, "spills": {Limit: 1}, "spare": {}, "strict": {Unmatched: queue.Reject}, "lossy": {Unmatched: queue.Discard},
		} {
			w.declare(name, config)
		}
		w.link(selector.Config{Name: "spill", From: "spills", When: selector.Overflow, Move: "spare"})
		w.link(selector.Config{Name: "narrow", From: "lossy", Match: "rare", Move: "spare"})
		w.publish("full", "a")
		w.publish("spills", "a")

		w.fails(errOf(w.Publish(w.ctx, "full", text("b"))), queue.ErrQueueFull, "full")
		w.fails(errOf(w.Publish(w.ctx, "strict", text("b"))), queue.ErrUnroutable, "strict")
		equal(t, w.send("spills", text("b")).Outcome, queue.Diverted)
		equal(t, w.send("lossy", text("b")).Outcome, queue.Discarded)

		receipt, err := w.Publish(w.ctx, "nowhere", text("b"))
		w.fails(err, queue.ErrNoQueue, "nowhere")
		equal(t, receipt.Outcome, queue.Diverted)
		equal(t, w.deadLetter(queue.DeadLetter).Reason, deadletter.NoQueue)
		equal(t, w.peek(queue.DeadLetter, queue.PeekOptions{})[0].ID, receipt.ID)
	})
}

func TestAnIDIsStoredOnceAndOnlyACommitUsesItUp(t *testing.T) {
	both(t, func(t *testing.T, w world) {
		w.declare("q", queue.Config{Limit: 1})
		w.declare("other", queue.Config{})
		equal(t, w.send("q", queue.Message{ID: "a"}).Outcome, queue.Stored)
		equal(t, w.send("q", queue.Message{ID: "a"}).Outcome, queue.Duplicate)
		equal(t, w.send("other", queue.Message{ID: "a"}).Outcome, queue.Stored)
		w.fails(errOf(w.Publish(w.ctx, "q", queue.Message{ID: "b"})), queue.ErrQueueFull)
		w.declare("q", queue.Config{})
		equal(t, w.send("q", queue.Message{ID: "b"}).Outcome, queue.Stored)

		w.declare("brief", queue.Config{DedupeWindow: 10 * time.Millisecond})
		w.send("brief", queue.Message{ID: "a"})
		w.until("the id is forgotten", func(graph.Stats) bool { return w.send("brief", queue.Message{ID: "a"}).Outcome == queue.Stored })
	})
}

func TestWaitingForRoomKeepsOrderAndHoldsNobodyElseUp(t *testing.T) {
	both(t, func(t *testing.T, w world) {
		w.declare("q", queue.Config{Limit: 1})
		w.declare("other", queue.Config{})
		w.publish("q", "a")
		var pending []edge.Pending
		for _, body := range strings.Fields("b c d e f") {
			pending = append(pending, w.PublishAsync(w.ctx, "q", text(body), edge.WaitForRoom()))
		}
		w.until("a publish waits", func(s graph.Stats) bool { return s.Queues["q"].WaitingPublishes > 0 })
		w.publish("other", "x")
		w.fails(errOf(w.Publish(w.ctx, "q", text("impatient"))), queue.ErrQueueFull)
		w.stillPending(pending[0])

		w.work(w.consume("q", edge.ConsumerConfig{}), "a b c d e f")
		for _, p := range pending {
			w.ok(errOf(p.Wait(w.ctx)))
		}
	})
}

func TestGivingUpAWaitYieldsTheRealReceipts(t *testing.T) {
	both(t, func(t *testing.T, w world) {
		w.declare("q", queue.Config{Limit: 1})
		ctx, cancel := context.WithCancel(w.ctx)
		pending := w.PublishBatchAsync(ctx, "q", []queue.Message{text("a"), text("b")}, edge.WaitForRoom())
		w.holds("q", 1, 0)
		cancel()
		receipts, err := pending.Wait(w.ctx)
		w.fails(err, context.Canceled)
		equal(t, []queue.Outcome{receipts[0].Outcome, receipts[1].Outcome}, []queue.Outcome{queue.Stored, ""})

		ctx, cancel = context.WithTimeout(w.ctx, 20*time.Millisecond)
		defer cancel()
		w.fails(errOf(w.Publish(ctx, "q", text("c"), edge.WaitForRoom())), context.DeadlineExceeded)
		w.work(w.consume("q", edge.ConsumerConfig{}), "a")
		equal(t, w.stats().Queues["q"].Accepted, 1)
	})
}

func TestWaitingUntilPaidSpansTheHops(t *testing.T) {
	both(t, func(t *testing.T, w world) {
		w.declare("first", queue.Config{})
		w.declare("last", queue.Config{})
		w.link(selector.Config{Name: "hop", From: "first", Move: "last"})
		c := w.consume("last", edge.ConsumerConfig{})
		ctx, cancel := context.WithCancel(w.ctx)
		defer cancel()
		slow := w.PublishAsync(ctx, "first", text("slow"), edge.WaitUntilPaid())
		quick := w.PublishAsync(w.ctx, "first", text("quick"), edge.WaitUntilPaid())
		w.next(c, "slow")
		d := w.next(c, "quick")
		w.stillPending(quick)
		w.ok(d.Ack())
		w.ok(errOf(quick.Wait(w.ctx)))

		w.stillPending(slow)
		cancel()
		receipt, err := slow.Wait(w.ctx)
		w.fails(err, context.Canceled)
		equal(t, receipt.Outcome, queue.Stored)
	})
}

// The client's NATS server has the default max_payload, which such a message exceeds.
func TestAMessageAtTheSizeLimitIsBouncedAndDelivered(t *testing.T) {
	both(t, func(t *testing.T, w world) {
		w.declare("q", queue.Config{})
		w.declare("failed", queue.Config{})
		w.link(selector.Config{Name: "poison", From: "q", When: selector.DeadLetter, Bounce: "failed"})
		m := queue.Message{
			Body: bytes.Repeat([]byte("0123456789abcdef"), w.MaxBodyBytes()/16), ReturnAddress: "back",
			Headers: queue.Headers{"H": {strings.Repeat("h", queue.MaxHeaderBytes-1)}},
		}
		w.send("q", m)
		w.ok(w.next(w.consume("q", edge.ConsumerConfig{}), string(m.Body)).Reject(strings.Repeat("why ", 1000)))
		d := w.next(w.consume("failed", edge.ConsumerConfig{}), string(m.Body))
		equal(t, []string{d.Address, d.Headers.Get("H")}, []string{"back", m.Headers.Get("H")})

		m.Body = append(m.Body, 0)
		w.fails(errOf(w.Publish(w.ctx, "q", m)), queue.ErrTooLarge, strconv.Itoa(w.MaxBodyBytes()))
	})
}

func TestABadMessageIsRefusedByNameAndStoresNothing(t *testing.T) {
	both(t, func(t *testing.T, w world) {
		w.declare("q", queue.Config{})
		for word, m := range map[string]queue.Message{
			"priority": {Priority: -1}, "ttl": {TTL: -time.Second}, "delay": {Delay: queue.MaxDuration + 1},
			"id": {ID: "a\nb"}, "group": {Group: "\xff"}, "address": {Address: "a.*"}, "return address": {ReturnAddress: "a b"},
			"not-before": {NotBefore: time.Date(9999, 1, 1, 0, 0, 0, 0, time.UTC)},
			"line break": {Headers: queue.Headers{"A": {"x\r\nB: y"}}}, "reserved": {Headers: queue.Headers{"qengine-id": {"x"}}},
		} {
			w.fails(errOf(w.Publish(w.ctx, "q", m)), queue.ErrInvalid, word)
		}
		for _, values := range []int{queue.MaxHeaderValues + 1, 100_000} {
			w.fails(errOf(w.Publish(w.ctx, "q", queue.Message{Headers: queue.Headers{"A": make([]string, values)}})), queue.ErrTooLarge, "headers")
		}
		for _, name := range []string{"", "a b", "q.>", "q\r\nPUB x 0", strings.Repeat("q", 5000)} {
			w.fails(errOf(w.Publish(w.ctx, name, text("m"))), queue.ErrInvalid)
		}
		w.fails(errOf(w.PublishBatch(w.ctx, "q", make([]queue.Message, 65_537))), queue.ErrTooLarge, "65")
		equal(t, w.stats().Totals.Accepted, 0)
	})
}
