package bridge

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/nats-io/nats.go/micro"

	"github.com/queuegraph/qengine/deadletter"
	"github.com/queuegraph/qengine/internal/natsapi/apitest"
	"github.com/queuegraph/qengine/queue"
)

var confirms = []Confirm{ConfirmNone, ConfirmReply, ConfirmStream}

// eachConfirm runs a test for each confirmation, with a far end on the subject "out" that confirms whatever it hears.
func eachConfirm(t *testing.T, test func(t *testing.T, confirm Confirm, farEnd func(*world) *ear)) {
	t.Parallel()
	for _, confirm := range confirms {
		t.Run(string(confirm), func(t *testing.T) {
			t.Parallel()
			test(t, confirm, func(w *world) *ear {
				if confirm != ConfirmStream {
					return w.listen("out.>", agree)
				}
				w.createStream(streamOf("OUT", "out.>"))
				return w.listen("out.>", nil)
			})
		})
	}
}

func TestMessagesLeaveInOrderUnderIdsOfTheirOwn(t *testing.T) {
	eachConfirm(t, func(t *testing.T, confirm Confirm, farEnd func(*world) *ear) {
		w := newJetStreamWorld(t, queues{"q": {DedupeWindow: queue.Off}})
		heard := farEnd(w)
		for _, body := range numbers(1, 3) {
			w.put("q", queue.Message{ID: "same", Address: "eu." + body, Body: []byte(body), Headers: queue.Headers{"nats-msg-id": {"same"}}})
		}
		w.publish("q", numbers(4, 3000)...)
		b := w.toSubject(ToSubjectConfig{Queue: "q", Subject: "out.@address", Confirm: confirm})
		w.untilHolds("q", 0)
		w.untilCount("nats.out.q", "confirmed", 3000)
		first := heard.await(3000)[0]
		equal(t, heard.distinct(), numbers(1, 3000))
		equal(t, [3]string{first.Subject, first.Header.Get(queue.HeaderID), first.Header.Get("nats-msg-id")}, [3]string{"out.eu.1", "same", ""})
		mentions(t, first.Header.Get(nats.MsgIdHdr), w.e.ID()+":q:1:")

		// A new queue of the same name starts its positions again.
		ok(t, w.e.DeleteQueue(t.Context(), "q", queue.DeleteOptions{}))
		<-b.Done()
		ok(t, w.e.DeclareQueue(t.Context(), "q", queue.Config{}))
		w.publish("q", "3001")
		w.toSubject(ToSubjectConfig{Queue: "q", Subject: "out.@address", Confirm: confirm})
		heard.await(3001)
		equal(t, heard.distinct(), numbers(1, 3001))
	})
}

func TestAnOutageLosesNothingAndCostsNoAttempt(t *testing.T) {
	eachConfirm(t, func(t *testing.T, confirm Confirm, farEnd func(*world) *ear) {
		w := newJetStreamWorld(t, queues{"q": {MaxAttempts: 1}})
		proxy, heard := w.viaProxy(nats.ReconnectBufSize(-1)), farEnd(w)
		w.toSubject(ToSubjectConfig{Queue: "q", Subject: "out.a", Confirm: confirm, Credit: 50})
		// First what is sent is lost, and then what confirms it.
		for i, valve := range []*apitest.Valve{&proxy.Up, &proxy.Down} {
			w.publish("q", numbers(200*i+1, 200*i+100)...)
			w.untilHolds("q", 0)
			valve.Shut.Store(true)
			w.publish("q", numbers(200*i+101, 200*i+200)...)
			eventually(t, "something is lost", func() bool { return valve.Lost.Load() > 0 })
			equal(t, w.holds("q"), 100)
			proxy.Cut()
		}
		w.untilHolds("q", 0)
		eventually(t, "all are heard", func() bool { return len(heard.distinct()) == 400 })

		proxy.Up.Shut.Store(true)
		w.publish("q", numbers(401, 500)...)
		w.Server.Shutdown()
		w.untilWhy("q", "the connection to NATS is down")
		w.RestartNATS()
		eventually(t, "the peer is back", func() bool { return w.peer.IsConnected() && w.peer.Flush() == nil })
		proxy.Cut()
		w.untilHolds("q", 0)
		eventually(t, "all are heard", func() bool { return len(heard.distinct()) == 500 })
		equal(t, heard.distinct(), numbers(1, 500))
		w.noAttemptsUsed("q")
		if confirm == ConfirmStream {
			stream, err := w.js.Stream(t.Context(), "OUT")
			ok(t, err)
			equal(t, stream.CachedInfo().State.Msgs, 500)
		}
	})
}

func TestADeniedSubjectIsNamedAndHoldsUpNoOther(t *testing.T) {
	eachConfirm(t, func(t *testing.T, confirm Confirm, farEnd func(*world) *ear) {
		w := newRestrictedWorld(t, []string{"out.secret.*"}, nil, queues{"fixed": {MaxAttempts: 1}, "mixed": {MaxAttempts: 1}})
		heard := farEnd(w)
		w.publish("fixed", "a", "b")
		b := w.toSubject(ToSubjectConfig{Queue: "fixed", Subject: "out.secret.x", Confirm: confirm, Timeout: timeoutFor(confirm)})
		w.untilWhy("fixed", `denies permission to publish to "out.secret.x"`)
		ok(t, b.Close())

		for _, address := range []string{"open", "open", "secret.a", "secret.b", "open"} {
			w.put("mixed", queue.Message{Address: address})
		}
		w.toSubject(ToSubjectConfig{Queue: "mixed", Subject: "out.@address", Confirm: confirm, Timeout: timeoutFor(confirm)})
		w.untilWhy("mixed", `denies permission to publish to "out.secret.`)
		w.untilHolds("mixed", 2)
		eventually(t, "both are back in their queue", func() bool { return w.stats().Queues["mixed"].Waiting == 2 })
		eventually(t, "the others are heard", func() bool { return len(heard.distinct()) == 3 })
		equal(t, w.holds("fixed"), 2)
		w.noAttemptsUsed("fixed")
		w.noAttemptsUsed("mixed")
	})
}

// timeoutFor is longer than any test, so that nothing is learnt from a time-out.
func timeoutFor(confirm Confirm) time.Duration {
	if confirm == ConfirmNone {
		return 0
	}
	return time.Hour
}

func TestTheEndOfAThreeHopChainStallsBehindEachBridge(t *testing.T) {
	eachConfirm(t, func(t *testing.T, confirm Confirm, farEnd func(*world) *ear) {
		w := newJetStreamWorld(t, queues{"a": {Limit: 50}, "b": {}, "c": {MaxAttempts: 1}, "free": {}})
		w.move("a", "b", 8)
		w.move("b", "c", 4)
		w.fromSubject(FromSubjectConfig{Subject: "in.a", Queue: "a"})
		w.fromSubject(FromSubjectConfig{Subject: "in.free", Queue: "free"})
		w.toSubject(ToSubjectConfig{Queue: "free", Subject: "free", Confirm: ConfirmReply})
		free, heard, proxy := w.listen("free", agree), farEnd(w), w.viaProxy()
		w.toSubject(ToSubjectConfig{Queue: "c", Subject: "out.c", Confirm: confirm, Credit: 2})
		proxy.Up.Shut.Store(true)
		for _, body := range numbers(1, 60) {
			ok(t, errors.Join(w.peer.Publish("in.a", []byte(body)), w.peer.Publish("in.free", []byte(body))))
		}
		free.await(60)
		w.untilCount("nats.in.a", "dropped", 10)
		equal(t, [4]int{w.holds("a"), w.holds("b"), w.holds("c"), int(w.stats().Selectors["nats.out.c"].Outstanding)}, [4]int{50, 8, 4, 2})

		proxy.Cut()
		w.untilHolds("a", 0)
		heard.await(50)
		equal(t, heard.distinct(), numbers(1, 50))
		w.noAttemptsUsed("c")
	})
}

func TestMessagesWaitForAResponderInOrderUnlessTheirTimeIsUp(t *testing.T) {
	t.Parallel()
	w := newWorld(t, queues{"q": {MaxAttempts: 1}})
	config := ToSubjectConfig{Queue: "q", Subject: "out", Confirm: ConfirmReply}
	w.toSubject(config)
	w.publish("q", numbers(1, 100)...)
	w.put("q", queue.Message{Body: []byte("stale"), TTL: 300 * time.Millisecond})
	w.untilWhy("q", `nobody responds on "out"`)
	w.untilHolds("q", 100)
	w.reopen()
	b := w.toSubject(config)
	w.untilWhy("q", `nobody responds on "out"`)

	heard := w.listen("out", agree)
	w.untilHolds("q", 0)
	equal(t, heard.bodies(), numbers(1, 100))
	w.noAttemptsUsed("q")
	eventually(t, "the trouble is over", func() bool { return w.status("nats.out.q").Trouble == "" })
	ok(t, b.Delete(t.Context()))
	equal(t, len(w.stats().Selectors), 0)
}

func TestAnErrorOrATimeOutIsAFailedAttempt(t *testing.T) {
	t.Parallel()
	w := newWorld(t, queues{"errors": {MaxAttempts: 3, Backoff: queue.Off}, "silence": {MaxAttempts: 2, Backoff: queue.Off, AckWait: 50 * time.Millisecond}})
	heard := w.listen("errors", func(m *nats.Msg) {
		answer := &nats.Msg{}
		if string(m.Data) == "bad" {
			answer.Header = nats.Header{micro.ErrorHeader: {"out of stock"}, micro.ErrorCodeHeader: {"503"}}
		}
		_ = m.RespondMsg(answer)
	})
	w.publish("errors", "bad", "good")
	w.toSubject(ToSubjectConfig{Queue: "errors", Subject: "errors", Confirm: ConfirmReply})
	x, _ := deadletter.Of(w.take(queue.DeadLetter, 1)[0])
	equal(t, [2]any{x.Reason, x.Attempts}, [2]any{deadletter.MaxAttempts, 3})
	w.untilHolds("errors", 0)
	equal(t, slices.Sorted(slices.Values(heard.bodies())), []string{"bad", "bad", "bad", "good"})
	equal(t, heard.distinct(), []string{"bad", "good"})
	w.untilCount("nats.out.errors", "failed", 3)
	mentions(t, w.status("nats.out.errors").Details["last_error"], "out of stock")

	silent := w.listen("silence", nil)
	w.publish("silence", "hello")
	w.toSubject(ToSubjectConfig{Queue: "silence", Subject: "silence", Confirm: ConfirmReply})
	equal(t, bodiesOf(w.take(queue.DeadLetter, 1)), []string{"hello"})
	equal(t, len(silent.await(2)), 2)
}

func TestTheTimeOutStartsWhenAResponderHasAnsweredTheMessageBefore(t *testing.T) {
	start := time.Now()
	r := &requester{outlet: &outlet{timeout: time.Minute}, flight: []parcel{{sentAt: start}}, advancedAt: start.Add(time.Hour)}
	equal(t, [2]bool{r.overdue(start.Add(time.Hour + time.Second)), r.overdue(start.Add(2 * time.Hour))}, [2]bool{false, true})
}

func TestAFullOrMissingStreamHoldsMessagesBack(t *testing.T) {
	t.Parallel()
	w := newJetStreamWorld(t, queues{"q": {MaxAttempts: 1}})
	w.put("q", queue.Message{Body: []byte("1"), Headers: queue.Headers{jetstream.ExpectedStreamHeader: {"EARLIER"}}})
	w.publish("q", numbers(2, 10)...)
	w.toSubject(ToSubjectConfig{Queue: "q", Subject: "out", Confirm: ConfirmStream, KeepTrying: true})
	w.untilWhy("q", `none has the subject "out"`)
	config := jetstream.StreamConfig{Name: "OUT", Subjects: []string{"out"}, MaxMsgs: 4, MaxMsgSize: 500, Discard: jetstream.DiscardNew}
	w.createStream(config)
	w.untilWhy("q", "maximum messages exceeded")
	equal(t, w.holds("q"), 6)
	config.MaxMsgs = -1
	stream, err := w.js.UpdateStream(t.Context(), config)
	ok(t, err)
	w.untilHolds("q", 0)
	w.noAttemptsUsed("q")
	info, err := stream.Info(t.Context())
	ok(t, err)
	equal(t, info.State.Msgs, 10)

	w.publish("q", strings.Repeat("x", 600))
	w.untilHolds(queue.DeadLetter, 1)
}

func TestWhatNATSCannotCarryIsDeadLetteredWithTheReason(t *testing.T) {
	t.Parallel()
	w := newWorld(t, queues{"q": {}})
	heard := w.listen(">", nil)
	w.put("q", queue.Message{Body: make([]byte, queue.DefaultMaxBodyBytes)}, queue.Message{Address: "$JS.API.INFO"}, queue.Message{Address: "own.info"}, queue.Message{Address: "fine"})
	w.toSubject(ToSubjectConfig{Queue: "q", Subject: "@address", API: "own"})
	for i, m := range w.take(queue.DeadLetter, 3) {
		mentions(t, m.Headers.Get(deadletter.HeaderDetail), []string{"max_payload", "does not call", "does not call"}[i])
	}
	equal(t, heard.await(1)[0].Subject, "fine")
}

func TestALoopIsStoppedByTheHopLimit(t *testing.T) {
	t.Parallel()
	w := newWorld(t, queues{"q": {}})
	w.fromSubject(FromSubjectConfig{Subject: "round", Queue: "q"})
	w.toSubject(ToSubjectConfig{Queue: "q", Subject: "round", Confirm: ConfirmReply})
	w.publish("q", "dizzy")
	mentions(t, w.take(queue.DeadLetter, 1)[0].Headers.Get(deadletter.HeaderDetail), "hop-limit", "32 bridges")
	w.untilHolds("q", 0)
	equal(t, w.stats().Queues["q"].Accepted, 1+deadletter.MaxHops)
}
