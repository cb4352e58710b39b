package client_test

import (
	"context"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/queuegraph/qengine/client"
	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/internal/natsapi/apitest"
	"github.com/queuegraph/qengine/queue"
)

func TestAPublishWhoseAnswerWasLostIsStoredOnce(t *testing.T) {
	t.Parallel()
	s := newScene(t, queue.Config{DedupeWindow: queue.Off}, client.Options{})
	s.proxy.Down.Shut.Store(true)
	pending := s.client.PublishBatchAsync(s.ctx, "q", []queue.Message{numbered(0), {ID: "mine"}})
	s.until("it is stored", func(q queue.Stats) bool { return q.Waiting == 2 })
	s.restartUnheard()

	receipts, err := pending.Wait(s.ctx)
	apitest.OK(t, err)
	page, err := s.client.Peek(s.ctx, "q", queue.PeekOptions{})
	apitest.OK(t, err)
	apitest.Equal(t, len(page.Entries), 2)
	apitest.Equal(t, receipts, []queue.Receipt{{ID: page.Entries[0].ID, Outcome: queue.Stored}, {ID: "mine", Outcome: queue.Stored}})
}

func TestAPublishIsNotRepeatedWhenTheEngineMayHaveForgottenIt(t *testing.T) {
	t.Parallel()
	s := newScene(t, queue.Config{}, client.Options{})
	s.proxy.Down.Shut.Store(true)
	pending := s.client.PublishAsync(s.ctx, "q", numbered(0))
	s.until("it is stored", func(q queue.Stats) bool { return q.Waiting == 1 })
	client.Oversleep(s.client)
	s.restartUnheard()
	apitest.Fails(t, apitest.Err(pending.Wait(s.ctx)), client.ErrUnavailable, "may or may not")
}

func TestABatchThatWaitsForRoomGoesOnWhereItStopped(t *testing.T) {
	t.Parallel()
	s := newScene(t, queue.Config{Limit: 2}, client.Options{})
	pending := s.client.PublishBatchAsync(s.ctx, "q", []queue.Message{numbered(0), numbered(1), numbered(2), numbered(3)}, edge.WaitForRoom())
	s.until("half of it waits", func(q queue.Stats) bool { return q.WaitingPublishes == 2 })
	s.restartUnheard()

	c := s.consume(client.ConsumerConfig{})
	for n := range 4 {
		apitest.OK(t, s.next(c, n).ConfirmAck(s.ctx))
	}
	apitest.OK(t, apitest.Err(pending.Wait(s.ctx)))
	apitest.Equal(t, s.stats().Totals.Accepted, 4)
}

func TestAcksThatARestartLostAreSentBeforeAnythingIsLentAgain(t *testing.T) {
	t.Parallel()
	s := newScene(t, queue.Config{}, client.Options{})
	s.publish(4)
	c := s.consume(client.ConsumerConfig{})
	first, second, third := s.next(c, 0), s.next(c, 1), s.next(c, 2)

	s.proxy.Up.Shut.Store(true)
	apitest.OK(t, first.Ack())
	s.Vanish()
	s.proxy.Cut()
	apitest.OK(t, second.Ack())
	confirmed := make(chan error, 1)
	go func() { confirmed <- third.ConfirmAck(s.ctx) }()
	apitest.Eventually(t, "the settlement waits", func() bool { return client.Settling(s.client) })
	s.StartEngine()

	apitest.OK(t, <-confirmed)
	d := s.next(c, 3)
	apitest.Equal(t, d.Attempt, 1)
	apitest.OK(t, d.ConfirmAck(s.ctx))
	apitest.Equal(t, s.stats().Totals.Processed, 4)
}

func TestClosingAConsumerDuringARestartKeepsItsAcks(t *testing.T) {
	t.Parallel()
	s := newScene(t, queue.Config{}, client.Options{})
	s.publish(2)
	c := s.consume(client.ConsumerConfig{})
	d := s.next(c, 0)
	s.Vanish()
	apitest.OK(t, d.Ack())
	closed := make(chan error, 1)
	go func() { closed <- c.Close() }()
	s.StartEngine()

	apitest.OK(t, <-closed)
	stats := s.stats()
	apitest.Equal(t, [...]int64{stats.Totals.Processed, stats.Queues["q"].Waiting, int64(len(stats.Selectors))}, [...]int64{1, 1, 0})
}

func TestAForwardIsNotRepeatedAfterARestart(t *testing.T) {
	t.Parallel()
	s := newScene(t, queue.Config{}, client.Options{})
	apitest.OK(t, s.client.DeclareQueue(s.ctx, "results", queue.Config{}))
	s.publish(1)
	d := s.next(s.consume(client.ConsumerConfig{}), 0)

	s.proxy.Down.Shut.Store(true)
	forwarded := make(chan error, 1)
	go func() { forwarded <- apitest.Err(d.Forward(s.ctx, edge.Outgoing{Queue: "results"})) }()
	s.until("it is committed", func(q queue.Stats) bool { return q.Processed == 1 })
	s.restartUnheard()

	apitest.Fails(t, <-forwarded, client.ErrUnavailable, "may or may not")
	apitest.Equal(t, s.stats().Queues["results"].Waiting, 1)
}

func TestANamedProducerOutlastsARestartAndANamelessOneEnds(t *testing.T) {
	t.Parallel()
	s := newScene(t, queue.Config{}, client.Options{})
	named, err := s.client.Produce(s.ctx, "q", client.ProducerConfig{Name: "feed", Credit: 5})
	apitest.OK(t, err)
	nameless, err := s.client.Produce(s.ctx, "q", client.ProducerConfig{})
	apitest.OK(t, err)

	s.proxy.Down.Shut.Store(true)
	pending := named.PublishAsync(s.ctx, numbered(0))
	s.until("it is stored", func(q queue.Stats) bool { return q.Waiting == 1 })
	s.restartUnheard()

	receipt, err := pending.Wait(s.ctx)
	apitest.OK(t, err)
	apitest.Equal(t, receipt.Outcome, queue.Stored)
	account, _ := named.Account()
	apitest.Equal(t, [...]int64{int64(account.Window), account.Outstanding, s.stats().Queues["q"].Waiting}, [...]int64{5, 1, 1})
	apitest.Fails(t, apitest.Err(nameless.Publish(s.ctx, numbered(1))), client.ErrProducerClosed, "give it a name")
}

func TestACopyConsumerGoesOnAfterARestart(t *testing.T) {
	t.Parallel()
	s := newScene(t, queue.Config{Topic: true}, client.Options{})
	c := s.consume(client.ConsumerConfig{Credit: 1})
	s.publish(1)
	s.next(c, 0)
	s.StopEngine()
	s.StartEngine()
	apitest.Eventually(t, "it is back", func() bool { return s.stats().Selectors[c.Name()].Consumer.Attached })
	apitest.OK(t, apitest.Err(s.client.Publish(s.ctx, "q", numbered(1))))
	s.next(c, 1)
}

func TestResumingAConsumerElsewhereTakesItOver(t *testing.T) {
	t.Parallel()
	s := newScene(t, queue.Config{AckWait: time.Hour}, client.Options{})
	s.publish(2)
	earlier := s.consume(client.ConsumerConfig{})
	s.next(earlier, 0)

	later, err := s.Client(client.Options{}).ResumeConsumer(s.ctx, earlier.ID())
	apitest.OK(t, err)
	apitest.OK(t, apitest.Err(s.Engine.Publish(s.ctx, "q", numbered(2))))
	for n := range 3 {
		apitest.OK(t, s.next(later, n).Ack())
	}
	apitest.Eventually(t, "the earlier one ends", func() bool { return earlier.Err() != nil })
	apitest.Fails(t, earlier.Err(), client.ErrConsumerClosed, "resumed elsewhere")
}

func TestAConsumerThatIsCutOffForItsLeaseEnds(t *testing.T) {
	t.Parallel()
	s := newScene(t, queue.Config{}, client.Options{})
	c := s.consume(client.ConsumerConfig{Lease: 500 * time.Millisecond})
	s.publish(2)
	s.proxy.Up.Shut.Store(true)
	apitest.Eventually(t, "its lease ends", func() bool { return len(s.stats().Selectors) == 0 })
	apitest.Equal(t, s.stats().Queues["q"].Waiting, 2)
	s.proxy.Cut()
	apitest.Eventually(t, "it is told", func() bool { return c.Err() != nil })
	apitest.Fails(t, c.Err(), client.ErrConsumerClosed, "lease")
}

func TestCallsGiveUpOnALongOutageAndWorkAgainAfterIt(t *testing.T) {
	t.Parallel()
	s := newScene(t, queue.Config{}, client.Options{RetryTimeout: 100 * time.Millisecond})
	c := s.consume(client.ConsumerConfig{})
	s.StopEngine()
	apitest.Fails(t, apitest.Err(s.client.Publish(s.ctx, "q", numbered(0))), client.ErrUnavailable, "gave up after")

	s.StartEngine()
	s.publish(1)
	apitest.OK(t, s.next(c, 0).ConfirmAck(s.ctx))
}

func TestAContextEndsACallDuringAnOutage(t *testing.T) {
	t.Parallel()
	s := newScene(t, queue.Config{}, client.Options{RetryTimeout: time.Hour})
	s.Vanish()
	for _, options := range [][]edge.PublishOption{nil, {edge.WaitForRoom()}, {edge.WaitUntilPaid()}} {
		ctx, cancel := context.WithTimeout(s.ctx, 20*time.Millisecond)
		apitest.Fails(t, apitest.Err(s.client.Publish(ctx, "q", numbered(0), options...)), context.DeadlineExceeded)
		cancel()
	}
	apitest.Fails(t, s.client.Close(), client.ErrUnavailable, "unanswered")
}

func TestAClientLeavesANATSServerThatHangs(t *testing.T) {
	t.Parallel()
	rig := apitest.Start(t, apitest.Options{})
	hanging := apitest.NewProxy(t, rig)
	// Without pings, only the client's own doubt can end the connection.
	c := apitest.Connect(t, hanging.URL+","+rig.URL, client.Options{NATS: []nats.Option{nats.DontRandomize(), nats.PingInterval(time.Hour)}})
	hanging.Up.Shut.Store(true)
	hanging.Down.Shut.Store(true)
	apitest.OK(t, c.DeclareQueue(apitest.Context(t), "q", queue.Config{}))
}

func TestAClientLeavesANATSServerThatHasNoWayToTheEngine(t *testing.T) {
	t.Parallel()
	first, second := apitest.Start(t, apitest.Options{}), apitest.Start(t, apitest.Options{})
	c := apitest.Connect(t, first.URL+","+second.URL, client.Options{NATS: []nats.Option{nats.DontRandomize()}})
	first.StopService()
	apitest.OK(t, c.DeclareQueue(apitest.Context(t), "q", queue.Config{}))
	apitest.Equal(t, c.ID(), second.Engine.ID())
}
