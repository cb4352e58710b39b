package suite

import (
	"context"
	"testing"
	"time"

	"github.com/queuegraph/qengine/credit"
	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/natsapi/apitest"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

func TestCreditBoundsWhatIsInHandAndCanChange(t *testing.T) {
	both(t, func(t *testing.T, w world) {
		w.declare("q", queue.Config{})
		w.publish("q", "a b c d e")
		c := w.consume("q", edge.ConsumerConfig{Credit: credit.None})
		w.holds("q", 5, 0)
		w.ok(c.SetCredit(w.ctx, 2))
		w.holds("q", 3, 2)
		w.ok(w.SetCredit(w.ctx, c.Name(), 3))
		w.holds("q", 2, 3)
		w.work(c, "a")
		w.holds("q", 1, 3)
		w.ok(w.SetPaused(w.ctx, c.Name(), true))
		w.work(c, "b c d")
		w.holds("q", 1, 0)
		w.ok(w.SetPaused(w.ctx, c.Name(), false))
		w.work(c, "e")
		w.fails(w.SetCredit(w.ctx, c.Name(), 65_537), queue.ErrInvalid, "credit")
	})
}

func TestSettlingManyAtOnceAndTwice(t *testing.T) {
	both(t, func(t *testing.T, w world) {
		w.declare("q", queue.Config{})
		w.publish("q", "a b c d")
		c := w.consume("q", edge.ConsumerConfig{})
		var tags []uint64
		for len(tags) < 4 {
			ds, err := c.Fetch(w.ctx, 3)
			w.ok(err)
			for _, d := range ds {
				tags = append(tags, d.Tag)
			}
		}
		w.ok(errOf(c.Settle(w.ctx, edge.Settlement{Ack: tags[:1], Release: tags[1:2], Reject: tags[2:3], Extend: tags[3:], Delay: new(time.Hour)})))
		w.ok(errOf(c.Settle(w.ctx, edge.Settlement{Ack: tags[:1]})))
		w.holds("q", 1, 1)
		w.fails(errOf(c.Settle(w.ctx, edge.Settlement{Ack: []uint64{tags[3] + 1000, tags[3]}})), queue.ErrStaleDelivery)
		w.holds("q", 1, 0)
		equal(t, w.stats().Queues["q"].Processed, 2)
	})
}

func TestACleanCloseKeepsAcksAndCostsNoAttempt(t *testing.T) {
	both(t, func(t *testing.T, w world) {
		w.declare("q", queue.Config{})
		w.publish("q", "a b c")
		c := w.consume("q", edge.ConsumerConfig{})
		w.ok(w.next(c, "a").Ack())
		inHand := w.next(c, "b")
		w.ok(c.Close())
		w.ok(c.Close())
		equal(t, bodies(w.peek("q", queue.PeekOptions{})), "b c")
		equal(t, len(w.stats().Selectors), 0)
		w.fails(inHand.Ack(), queue.ErrConsumerClosed)
		w.fails(inHand.ConfirmAck(w.ctx), queue.ErrConsumerClosed)
		w.fails(errOf(c.Next(w.ctx)), queue.ErrConsumerClosed)
		w.fails(errOf(w.ResumeConsumer(w.ctx, c.ID())), queue.ErrConsumerClosed)
		equal(t, w.next(w.consume("q", edge.ConsumerConfig{}), "b").Attempt, 1)
	})
}

func TestAConsumerMatchesFiltersAndEndsWithItsSelector(t *testing.T) {
	both(t, func(t *testing.T, w world) {
		w.declare("q", queue.Config{Unmatched: queue.Hold})
		c := w.consume("q", edge.ConsumerConfig{Match: "eu.>", Filter: "body.n > 1"})
		w.send("q", queue.Message{Address: "us.x", Body: []byte(`{"n":2}`)})
		w.send("q", queue.Message{Address: "eu.x", Body: []byte(`{"n":1}`)})
		w.send("q", queue.Message{Address: "eu.x", Body: []byte(`{"n":3}`)})
		w.next(c, `{"n":3}`)
		w.ok(w.DeleteSelector(w.ctx, c.Name()))
		for _, err := range c.Deliveries(w.ctx) {
			w.fails(err, queue.ErrConsumerClosed)
		}
		w.fails(c.Err(), queue.ErrConsumerClosed)
		w.holds("q", 3, 0)
		w.ok(c.Close())
	})
}

func TestANamedConsumerKeepsItsSelectorAndState(t *testing.T) {
	both(t, func(t *testing.T, w world) {
		w.declare("q", queue.Config{})
		w.publish("q", "a b")
		config := edge.ConsumerConfig{Name: "worker", Hold: true}
		first := w.consume("q", config)
		state := map[string][]byte{"next": []byte("2"), "empty": {}, "gone": nil}
		w.ok(errOf(first.Settle(w.ctx, edge.Settlement{Ack: []uint64{w.next(first, "a").Tag}, State: state})))
		held := w.next(first, "b")

		second := w.consume("q", config)
		w.await("the first attachment ends", first.Done())
		equal(t, w.next(second, "b").Tag, held.Tag)
		got, err := second.State(w.ctx)
		w.ok(err)
		equal(t, len(got), 2)
		equal(t, string(got["next"]), "2")

		status := graph.EdgeStatus{Kind: "test", Trouble: "The peer is away.", Counts: map[string]int64{"sent": 1}}
		second.SetStatus(status)
		w.until("the status shows", func(s graph.Stats) bool { return s.Selectors["worker"].Consumer.Status.Trouble == status.Trouble })
		w.ok(second.Close())
		equal(t, w.stats().Selectors["worker"].Consumer.Attached, false)
		w.ok(second.Delete(w.ctx))
		w.fails(errOf(w.Selector(w.ctx, "worker")), queue.ErrNoSelector)
		w.holds("q", 1, 0)
	})
}

func TestACopyConsumerHasABufferAndCountsWhatItMissed(t *testing.T) {
	both(t, func(t *testing.T, w world) {
		w.declare("news", queue.Config{Topic: true})
		narrow, wide := w.consume("news", edge.ConsumerConfig{Credit: 2}), w.consume("news", edge.ConsumerConfig{})
		w.publish("news", "a b c d e")
		w.work(wide, "a b c d e")
		apitest.Eventually(t, "three are missed", func() bool { return narrow.Missed() == 3 })
		w.work(narrow, "a b")
		w.publish("news", "f")
		w.work(narrow, "f")
		w.holds("news", 0, 0)
	})
}

func TestAQueueDeclaredWithItsConsumerDestroysItself(t *testing.T) {
	both(t, func(t *testing.T, w world) {
		c := w.consume("replies", edge.ConsumerConfig{Declare: &queue.Config{SelfDestruct: true, Mailbox: true}})
		w.publish("replies.42", "a")
		d := w.next(c, "a")
		equal(t, []string{d.Address, c.Queue()}, []string{"replies.42", "replies"})
		w.ok(d.Ack())
		w.ok(c.Close())
		w.fails(errOf(w.Queue(w.ctx, "replies")), queue.ErrNoQueue)
	})
}

func TestABadConsumerOrProducerIsRefusedByName(t *testing.T) {
	both(t, func(t *testing.T, w world) {
		w.declare("q", queue.Config{})
		for word, config := range map[string]edge.ConsumerConfig{
			"credit": {Credit: -2}, "name": {Name: "a b"}, "filter": {Filter: "body ==="}, "match": {Match: "a.>.b"},
			"operation": {Operation: selector.Bounce}, "hold": {Hold: true}, "lease": {Lease: -1},
		} {
			w.fails(errOf(w.Consume(w.ctx, "q", config)), queue.ErrInvalid, word)
		}
		w.fails(errOf(w.Consume(w.ctx, "new", edge.ConsumerConfig{Declare: &queue.Config{TTL: -1}})), queue.ErrInvalid, "ttl")
		w.fails(errOf(w.Consume(w.ctx, "nowhere", edge.ConsumerConfig{})), queue.ErrNoQueue, "nowhere")
		w.fails(errOf(w.Produce(w.ctx, "nowhere", edge.ProducerConfig{})), queue.ErrNoQueue, "nowhere")
		w.fails(errOf(w.Produce(w.ctx, "q", edge.ProducerConfig{Credit: 1 << 20})), queue.ErrInvalid, "credit")
		equal(t, len(w.stats().Selectors)+len(w.stats().Producers), 0)
	})
}

func TestAProducerWaitsForCreditAndIsPaidByTheAck(t *testing.T) {
	both(t, func(t *testing.T, w world) {
		w.declare("q", queue.Config{})
		p, changes := w.produce("q", edge.ProducerConfig{Credit: 2}), make(chan struct{}, 100)
		p.OnChange(func() { changes <- struct{}{} })
		w.ok(errOf(p.Publish(w.ctx, text("a"))))
		w.ok(errOf(p.Publish(w.ctx, text("b"))))
		w.await("the change is reported", changes)
		account, _ := p.Account()
		equal(t, account, credit.Account{Window: 2, Lent: 2, Outstanding: 2})

		ctx, cancel := context.WithTimeout(w.ctx, 20*time.Millisecond)
		defer cancel()
		w.fails(errOf(p.Publish(ctx, text("given up"))), context.DeadlineExceeded)
		third := p.PublishAsync(w.ctx, text("c"))
		w.holds("q", 2, 0)
		w.stillPending(third)
		w.work(w.consume("q", edge.ConsumerConfig{}), "a b c")
		w.ok(errOf(third.Wait(w.ctx)))
		w.ok(p.WaitUntilPaid(w.ctx))

		w.ok(p.SetCredit(w.ctx, 0))
		never := p.PublishAsync(w.ctx, text("d"))
		w.ok(p.Close())
		w.fails(errOf(never.Wait(w.ctx)), queue.ErrProducerClosed)
		w.fails(errOf(p.Publish(w.ctx, text("e"))), queue.ErrProducerClosed)
		w.fails(p.Err(), queue.ErrProducerClosed)
	})
}

func TestANamedProducerCommitsMessagesWithItsState(t *testing.T) {
	both(t, func(t *testing.T, w world) {
		w.declare("q", queue.Config{Limit: 2})
		config := edge.ProducerConfig{Name: "feed", Credit: 1}
		first := w.produce("q", config)
		receipts, err := first.Commit(w.ctx, edge.Handover{
			Messages: []queue.Message{text("a"), text("b")}, Abandon: []queue.Message{text("x")}, Detail: "a gap", State: map[string][]byte{"at": {2}},
		})
		w.ok(err)
		equal(t, receipts[1].ID, w.peek("q", queue.PeekOptions{})[1].ID)
		equal(t, w.deadLetter(queue.DeadLetter).Detail, "a gap")
		w.fails(errOf(first.Commit(w.ctx, edge.Handover{Messages: []queue.Message{text("c")}, State: map[string][]byte{"at": {3}}})), queue.ErrQueueFull)

		second := w.produce("q", config)
		apitest.Eventually(t, "the first attachment ends", func() bool { return first.Err() != nil })
		state, err := second.State(w.ctx)
		w.ok(err)
		equal(t, state, map[string][]byte{"at": {2}})
		account, _ := second.Account()
		equal(t, account.Outstanding, 2)
		equal(t, second.Name(), "feed")

		w.ok(second.Close())
		w.ok(w.DeleteProducer(w.ctx, "feed"))
		w.fails(w.DeleteProducer(w.ctx, "feed"), queue.ErrNoSelector)
		w.holds("q", 2, 0)
	})
}

func TestClosingEndsEverythingWithErrClosed(t *testing.T) {
	both(t, func(t *testing.T, w world) {
		w.declare("q", queue.Config{Limit: 1})
		w.publish("q", "a")
		c := w.consume("q", edge.ConsumerConfig{})
		waiting := w.PublishAsync(w.ctx, "q", text("b"), edge.WaitForRoom())
		w.ok(w.Close())
		w.await("it is done", w.Done())
		w.fails(w.Err(), queue.ErrClosed)
		w.fails(errOf(waiting.Wait(w.ctx)), queue.ErrClosed)
		w.fails(errOf(c.Next(w.ctx)), queue.ErrClosed)
		w.fails(errOf(w.Publish(w.ctx, "q", text("c"))), queue.ErrClosed)
		w.fails(errOf(w.Stats(w.ctx)), queue.ErrClosed)
	})
}
