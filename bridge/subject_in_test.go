package bridge

import (
	"context"
	"errors"
	"strings"
	"testing"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/micro"

	"github.com/queuegraph/qengine/deadletter"
	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/internal/natsapi/apitest"
	"github.com/queuegraph/qengine/internal/wire"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

func TestASubjectBecomesTheAddressAndARequestGetsItsReceipt(t *testing.T) {
	t.Parallel()
	w := newWorld(t, queues{"orders": {}})
	b := w.fromSubject(FromSubjectConfig{Subject: "shop.*.>", Queue: "orders"})
	ok(t, b.Ready())
	order := &nats.Msg{Subject: "shop.eu.new", Data: []byte("a"), Header: nats.Header{
		nats.MsgIdHdr: {"o-1"}, queue.HeaderID: {"other"}, queue.HeaderAddress: {"elsewhere"}, queue.HeaderGroup: {"g"},
	}}
	equal(t, string(w.request(order).Data), `{"id":"o-1","outcome":"stored"}`)
	equal(t, string(w.request(order).Data), `{"id":"o-1","outcome":"duplicate"}`)
	bad := w.request(&nats.Msg{Subject: "shop.eu.new", Header: nats.Header{queue.HeaderPriority: {"high"}}})
	fails(t, wire.ReplyError(bad), queue.ErrInvalid, "Qengine-Priority")
	w.untilCount("nats.in.orders", "refused", 1)
	equal(t, w.status("nats.in.orders").Counts, map[string]int64{"taken": 1, "duplicates": 1, "refused": 1, "dropped": 0})

	w.reopen()
	<-b.Done()
	fails(t, b.Ready(), queue.ErrClosed)
	equal(t, w.take("orders", 1)[0], queue.Message{ID: "o-1", Address: "shop.eu.new", Group: "g", Headers: queue.Headers{nats.MsgIdHdr: {"o-1"}}, Body: []byte("a")})
}

func TestAPlainSubjectFloodsAFullQueue(t *testing.T) {
	t.Parallel()
	w, log := newWorld(t, queues{"orders": {Limit: 1500}}), &testLog{}
	w.fromSubject(FromSubjectConfig{Subject: "shop", Queue: "orders", Logger: log.logger()})
	for _, body := range numbers(1, 5000) {
		ok(t, w.peer.Publish("shop", []byte(body)))
	}
	refusal := w.request(&nats.Msg{Subject: "shop"})
	fails(t, wire.ReplyError(refusal), queue.ErrQueueFull, "orders")
	equal(t, refusal.Header.Get(micro.ErrorCodeHeader), "429")
	w.untilCount("nats.in.orders", "dropped", 3500)
	w.untilWhy("orders", "dropping messages")
	equal(t, bodiesOf(w.take("orders", 1500)), numbers(1, 1500))
	if mentions(t, log.String(), "were dropped"); strings.Count(log.String(), "\n") > 20 {
		t.Errorf("the log is not limited:\n%.2000s", log)
	}
}

func TestAQueueGroupSharesASubjectAndCloseStoresWhatHasArrived(t *testing.T) {
	t.Parallel()
	w := newWorld(t, queues{"a": {}, "b": {}})
	a := w.fromSubject(FromSubjectConfig{Subject: "shop", Queue: "a", QueueGroup: "engines"})
	b := w.fromSubject(FromSubjectConfig{Subject: "shop", Queue: "b", QueueGroup: "engines"})
	for range 4000 {
		ok(t, w.peer.Publish("shop", nil))
	}
	ok(t, w.peer.Flush())
	ok(t, errors.Join(a.Close(), b.Close()))
	if inA, inB := w.holds("a"), w.holds("b"); inA+inB != 4000 || inA == 0 || inB == 0 {
		t.Errorf("the queues hold %d and %d", inA, inB)
	}
	equal(t, len(w.stats().Producers), 0)
}

func TestASubjectIsSubscribedAgainAfterTheServerRestarts(t *testing.T) {
	t.Parallel()
	w := newWorld(t, queues{"orders": {}})
	b := w.fromSubject(FromSubjectConfig{Subject: "shop", Queue: "orders"})
	w.Server.Shutdown()
	w.untilWhy("orders", "the connection to NATS is down")
	fails(t, b.Ready(), queue.ErrUnavailable)
	w.RestartNATS()
	eventually(t, "the bridge is ready", func() bool { return b.Ready() == nil && w.peer.IsConnected() })
	mentions(t, string(w.request(&nats.Msg{Subject: "shop"}).Data), "stored")

	w.nc.Close()
	<-b.Done()
	fails(t, b.Err(), nats.ErrConnectionClosed)
}

// nextRequest sends a request to a bridge with replies, and returns its delivery and where the answer will come.
func nextRequest(w *world, body string) (*edge.Delivery, *nats.Subscription) {
	answers, err := w.peer.SubscribeSync(w.peer.NewInbox() + ".ü/+")
	ok(w.t, errors.Join(err, w.peer.PublishRequest("price", answers.Subject, []byte(body))))
	c, err := w.e.Consume(w.t.Context(), "prices", edge.ConsumerConfig{})
	ok(w.t, err)
	d, err := c.Next(apitest.Context(w.t))
	ok(w.t, err)
	return d, answers
}

func TestAReplyIsWhatIsPublishedToTheReturnAddressEvenAfterARestart(t *testing.T) {
	t.Parallel()
	w, config := newWorld(t, queues{"prices": {Limit: 1}}), FromSubjectConfig{Subject: "price", Queue: "prices", Replies: true}
	first := w.fromSubject(config)
	d, answers := nextRequest(w, "tea")
	fails(t, wire.ReplyError(w.request(&nats.Msg{Subject: "price"})), queue.ErrQueueFull)
	ok(t, first.Close())
	w.reopen()
	w.put(d.ReturnAddress, queue.Message{Body: []byte("3"), Headers: queue.Headers{"currency": {"EUR"}}})
	second := w.fromSubject(config)
	answer, err := answers.NextMsg(patience)
	ok(t, err)
	equal(t, string(answer.Data), "3")
	equal(t, answer.Header, nats.Header{"currency": {"EUR"}})
	w.untilHolds("nats.reply.prices", 0)

	// A return address that the bridge did not give out reaches no subject.
	other, err := (&mailbox{name: "nats.reply.prices", secret: []byte("other")}).returnAddress(answers.Subject)
	ok(t, err)
	w.publish(other, "x")
	mentions(t, w.take(queue.DeadLetter, 1)[0].Headers.Get(deadletter.HeaderDetail), "is not the return address")

	ok(t, second.Delete(t.Context()))
	fails(t, apitest.Err(w.e.Queue(t.Context(), "nats.reply.prices")), queue.ErrNoQueue)
}

func TestARequestThatIsBouncedIsAnsweredWithAnError(t *testing.T) {
	t.Parallel()
	w := newWorld(t, queues{"prices": {}})
	ok(t, w.e.DeclareSelector(t.Context(), selector.Config{Name: "back", From: queue.DeadLetter, Move: selector.ByAddress}))
	w.fromSubject(FromSubjectConfig{Subject: "price", Queue: "prices", Replies: true})
	d, answers := nextRequest(w, "moon")
	ok(t, d.Reject("not for sale"))
	answer, err := answers.NextMsg(patience)
	ok(t, err)
	equal(t, answer.Header.Get(micro.ErrorHeader), "rejected in queue prices: not for sale")
}

func TestMixedCaseAndRepeatedHeadersGoInAndOutExactly(t *testing.T) {
	t.Parallel()
	sent := nats.Header{
		"x-lower": {"b", "a", "b"}, "X-Lower": {"other"}, "X-UPPER_case": {""},
		"traceparent": {"00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01"}, "tracestate": {"a=1,b=2"},
	}
	w := newJetStreamWorld(t, queues{"first": {}, "second": {}})
	w.createStream(streamOf("MIDDLE", "middle"))
	heard := w.listen("out", agree)
	w.fromSubject(FromSubjectConfig{Subject: "in", Queue: "first"})
	w.toSubject(ToSubjectConfig{Queue: "first", Subject: "middle", Confirm: ConfirmStream})
	w.fromStream(FromStreamConfig{Stream: "MIDDLE", Queue: "second"})
	w.toSubject(ToSubjectConfig{Queue: "second", Subject: "out", Confirm: ConfirmReply})
	ok(t, w.peer.PublishMsg(&nats.Msg{Subject: "in", Header: sent}))
	got := heard.await(1)[0].Header
	equal(t, got.Get(headerHops), "2")
	for _, added := range []string{nats.MsgIdHdr, headerHops, queue.HeaderID, queue.HeaderAddress} {
		got.Del(added)
	}
	equal(t, got, sent)
}

func TestMistakesAreRefusedByName(t *testing.T) {
	t.Parallel()
	w := newRestrictedWorld(t, []string{"$JS.API.STREAM.INFO.SECRET"}, []string{"secret.>"}, queues{"q": {}})
	ctx := context.Background()
	in := func(c FromSubjectConfig) error { return apitest.Err(FromSubject(ctx, w.e, w.nc, c)) }
	stream := func(c FromStreamConfig) error { return apitest.Err(FromStream(ctx, w.e, w.nc, c)) }
	out := func(c ToSubjectConfig) error { return apitest.Err(ToSubject(ctx, w.e, w.nc, c)) }
	for _, bad := range []string{"", "a..b", "a b", "a.>.b", "a*", "a\r\nPUB b 0"} {
		fails(t, in(FromSubjectConfig{Queue: "q", Subject: bad}), queue.ErrInvalid, "the subject")
		fails(t, out(ToSubjectConfig{Queue: "q", Subject: bad}), queue.ErrInvalid, "the subject")
	}
	fails(t, in(FromSubjectConfig{Queue: "qq", Subject: "a"}), queue.ErrNoQueue, "qq")
	fails(t, in(FromSubjectConfig{Queue: "q", Subject: "*.pub.q", API: "qengine"}), queue.ErrInvalid, "own API")
	fails(t, in(FromSubjectConfig{Queue: "q", Subject: "secret.>", Replies: true}), queue.ErrForbidden, `subscribe to "secret.>"`)
	fails(t, in(FromSubjectConfig{Queue: "q", Subject: "secret.a", QueueGroup: "g"}), queue.ErrForbidden, `subscribe to "secret.a"`)
	fails(t, stream(FromStreamConfig{Queue: "q", Stream: "a.b"}), queue.ErrInvalid, `"a.b"`)
	fails(t, stream(FromStreamConfig{Queue: "q", Stream: "NONE"}), errStreamNotFound, `"NONE"`)
	fails(t, stream(FromStreamConfig{Queue: "q", Stream: "SECRET"}), queue.ErrForbidden, "$JS.API.STREAM.INFO.SECRET")
	fails(t, out(ToSubjectConfig{Queue: "q", Subject: "a.*"}), queue.ErrInvalid, "wildcard")
	fails(t, out(ToSubjectConfig{Queue: "q", Subject: "@address.a"}), queue.ErrInvalid, "last token")
	fails(t, out(ToSubjectConfig{Queue: "q", Subject: "a", Confirm: "ack"}), queue.ErrInvalid, `"ack"`)
	fails(t, out(ToSubjectConfig{Queue: "q", Subject: "qengine.pub.q", API: "qengine"}), queue.ErrInvalid, "feed itself")
	fails(t, out(ToSubjectConfig{Queue: "q", Subject: "nowhere", Confirm: ConfirmStream}), errStreamNotFound, `"nowhere"`)
	fails(t, apitest.Err(ToSubject(ctx, w.e, nil, ToSubjectConfig{Queue: "q", Subject: "a"})), queue.ErrInvalid, "connection")
	stats := w.stats()
	equal(t, [3]int{len(stats.Producers), len(stats.Selectors), len(stats.Queues)}, [3]int{0, 0, 2})

	b := w.fromSubject(FromSubjectConfig{Queue: "q", Subject: "secret.>", KeepTrying: true})
	fails(t, b.Ready(), queue.ErrForbidden)
	w.untilWhy("q", `denies permission to subscribe to "secret.>"`)
}
