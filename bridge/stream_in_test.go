package bridge

import (
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/queuegraph/qengine/deadletter"
	"github.com/queuegraph/qengine/internal/natsapi/apitest"
	"github.com/queuegraph/qengine/queue"
)

var errStreamNotFound error = jetstream.ErrStreamNotFound

func streamOf(name string, subjects ...string) jetstream.StreamConfig {
	return jetstream.StreamConfig{Name: name, Subjects: subjects}
}

func (w *world) consumerInfo(stream, name string) *jetstream.ConsumerInfo {
	c, err := w.js.Consumer(apitest.Context(w.t), stream, name)
	ok(w.t, err)
	return c.CachedInfo()
}

func (w *world) untilAllAcked(stream, name string) {
	w.t.Helper()
	eventually(w.t, "the stream has every ack", func() bool {
		info := w.consumerInfo(stream, name)
		return info.NumAckPending == 0 && info.NumPending == 0
	})
}

func TestAStreamIsPulledNoFurtherThanTheCreditWhileAChainStalls(t *testing.T) {
	t.Parallel()
	w := newJetStreamWorld(t, queues{"a": {}, "b": {}, "c": {}, "free": {}})
	w.move("a", "b", 8)
	w.move("b", "c", 4)
	w.createStream(streamOf("S", "s.*"))
	for _, body := range numbers(1, 100) {
		w.fillStream("s.chain", body)
		w.fillStream("s.free", body)
	}
	w.fromStream(FromStreamConfig{Stream: "S", Subject: "s.chain", Queue: "a", Credit: 20})
	w.untilHolds("a", 20)
	w.fromStream(FromStreamConfig{Stream: "S", Subject: "s.free", Queue: "free", Credit: 5})
	equal(t, bodiesOf(w.take("free", 100)), numbers(1, 100))
	equal(t, [4]int{int(w.consumerInfo("S", "qengine-a").Delivered.Consumer), w.holds("a"), w.holds("b"), w.holds("c")}, [4]int{20, 20, 8, 4})

	got := w.take("c", 100)
	equal(t, bodiesOf(got), numbers(1, 100))
	equal(t, got[0].Address, "s.chain")
	w.untilAllAcked("S", "qengine-a")
}

func TestAStreamWaitsForRoomAndAcksNothingThatIsNotStored(t *testing.T) {
	t.Parallel()
	w := newJetStreamWorld(t, queues{"q": {Limit: 7}})
	config := streamOf("S", "s")
	config.Retention = jetstream.WorkQueuePolicy
	w.createStream(config)
	w.fillStream("s", numbers(1, 200)...)
	w.fromStream(FromStreamConfig{Stream: "S", Queue: "q"})
	w.untilHolds("q", 7)
	eventually(t, "seven are acked", func() bool { return w.consumerInfo("S", "qengine-q").AckFloor.Stream == 7 })
	equal(t, bodiesOf(w.take("q", 200)), numbers(1, 200))
	w.untilAllAcked("S", "qengine-q")
	w.noAttemptsUsed("q")
}

func TestARedeliveryAfterACrashIsNotStoredTwice(t *testing.T) {
	t.Parallel()
	// No ack gets through, and the queue remembers no ids: as after a crash that outlasts its dedupe window.
	w := newRestrictedWorld(t, []string{"$JS.ACK.>"}, nil, queues{"q": {DedupeWindow: queue.Off}})
	w.createStream(streamOf("S", "s"))
	w.fillStream("s", numbers(1, 50)...)
	w.fromStream(FromStreamConfig{Stream: "S", Queue: "q"})
	w.untilHolds("q", 50)
	w.untilWhy("q", `denies permission to publish to "$JS.ACK.S.`)
	w.reopen()
	equal(t, w.consumerInfo("S", "qengine-q").NumAckPending, 50)

	w.fillStream("s", numbers(51, 60)...)
	w.nc = w.peer
	w.fromStream(FromStreamConfig{Stream: "S", Queue: "q"})
	w.untilAllAcked("S", "qengine-q")
	w.untilCount("nats.in.q", "duplicates", 50)
	equal(t, w.holds("q"), 60)
	equal(t, bodiesOf(w.take("q", 60)), numbers(1, 60))
}

func TestAStreamArrivesOnceAndInOrderThroughACutAndARestart(t *testing.T) {
	t.Parallel()
	w := newJetStreamWorld(t, queues{"q": {}})
	proxy := w.viaProxy()
	w.createStream(streamOf("S", "s"))
	w.fillStream("s", numbers(1, 100)...)
	w.fromStream(FromStreamConfig{Stream: "S", Queue: "q", Credit: 256})
	w.untilHolds("q", 100)

	proxy.Down.Shut.Store(true)
	w.fillStream("s", numbers(101, 2000)...)
	eventually(t, "deliveries are lost", func() bool { return proxy.Down.Lost.Load() > 0 })
	proxy.Cut()
	got := bodiesOf(w.take("q", 700))
	w.RestartNATS()
	equal(t, append(got, bodiesOf(w.take("q", 1300))...), numbers(1, 2000))
	eventually(t, "the peer is back", w.peer.IsConnected)
	w.untilAllAcked("S", "qengine-q")
	equal(t, w.holds("q"), 0)
}

func TestAPullThatOutlivesACutBringsNothingAheadOfWhatWasLost(t *testing.T) {
	t.Parallel()
	w := newJetStreamWorld(t, queues{"q": {}})
	proxy := w.viaProxy()
	w.createStream(streamOf("S", "s"))
	w.fromStream(FromStreamConfig{Stream: "S", Queue: "q"})
	eventually(t, "a pull is open", func() bool { return w.consumerInfo("S", "qengine-q").NumWaiting == 1 })
	proxy.Down.Shut.Store(true)
	w.fillStream("s", "lost")
	eventually(t, "the delivery is lost", func() bool { return proxy.Down.Lost.Load() > 0 })
	proxy.Cut()
	eventually(t, "the bridge is connected", func() bool { return w.nc.Stats().Reconnects > 0 && w.nc.Flush() == nil })
	w.fillStream("s", "later")
	equal(t, bodiesOf(w.take("q", 2)), []string{"lost", "later"})
}

func TestAMissingStreamIsWaitedForAndANewOneOfItsNameIsReadAfresh(t *testing.T) {
	t.Parallel()
	w := newJetStreamWorld(t, queues{"q": {}})
	b := w.fromStream(FromStreamConfig{Stream: "S", Queue: "q", KeepTrying: true})
	fails(t, b.Ready(), errStreamNotFound, `"S"`)
	w.untilWhy("q", `there is none named "S"`)
	for _, bodies := range [][]string{{"a", "b"}, {"c", "d", "e"}} {
		w.createStream(streamOf("S", "s"))
		w.fillStream("s", bodies...)
		equal(t, bodiesOf(w.take("q", len(bodies))), bodies)
		ok(t, w.js.DeleteStream(t.Context(), "S"))
	}
	ok(t, b.Delete(t.Context()))
	equal(t, len(w.stats().Producers), 0)
}

func TestAConsumerThatIsDeletedIsCreatedAgainAndRepeatsNothing(t *testing.T) {
	t.Parallel()
	w := newJetStreamWorld(t, queues{"q": {}})
	stream := w.createStream(streamOf("S", "s"))
	w.fillStream("s", "a", "b")
	w.fromStream(FromStreamConfig{Stream: "S", Queue: "q", Consumer: "mine"})
	w.untilHolds("q", 2)
	ok(t, stream.DeleteConsumer(t.Context(), "mine"))
	w.fillStream("s", "c")
	equal(t, bodiesOf(w.take("q", 3)), []string{"a", "b", "c"})

	ok(t, apitest.Err(stream.CreateConsumer(t.Context(), jetstream.ConsumerConfig{Durable: "lossy", AckPolicy: jetstream.AckNonePolicy})))
	fails(t, apitest.Err(FromStream(t.Context(), w.e, w.nc, FromStreamConfig{Stream: "S", Queue: "q", Name: "other", Consumer: "lossy"})), queue.ErrInvalid, `"lossy"`)
}

func TestWhatAQueueCannotHoldIsKeptAndBlocksNothing(t *testing.T) {
	t.Parallel()
	w := newWorldOn(t, &server.Options{JetStream: true, StoreDir: t.TempDir(), MaxPayload: 2 << 20}, queues{"q": {LimitBytes: 1000}})
	w.createStream(streamOf("S", "s"))
	w.fillStream("s", "a", strings.Repeat("x", queue.DefaultMaxBodyBytes+1), "b", strings.Repeat("y", 2000))
	ok(t, apitest.Err(w.js.PublishMsg(t.Context(), &nats.Msg{Subject: "s", Data: []byte("odd"), Header: nats.Header{queue.HeaderPriority: {"12"}}})))
	w.fillStream("s", "c")
	w.fromStream(FromStreamConfig{Stream: "S", Queue: "q"})
	equal(t, bodiesOf(w.take("q", 3)), []string{"a", "b", "c"})
	dead := w.take(queue.DeadLetter, 2)
	equal(t, bodiesOf(dead), []string{strings.Repeat("y", 2000), "odd"})
	mentions(t, dead[0].Headers.Get(deadletter.HeaderDetail), "message 4 of the stream S", "limit_bytes")
	mentions(t, dead[1].Headers.Get(deadletter.HeaderDetail), "priority 12")
	w.untilCount("nats.in.q", "refused", 3)
	eventually(t, "only the largest is not acked", func() bool { return w.consumerInfo("S", "qengine-q").NumAckPending == 1 })
}

func TestStoredAgreesWithASet(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 200 {
		var s stored
		set := map[uint64]bool{}
		for range 20 {
			first := 1 + random.Uint64N(80)
			last := first + random.Uint64N(5)
			s.add(first, last)
			for n := first; n <= last; n++ {
				set[n] = true
			}
		}
		s, err := decodeStored(s.encode())
		ok(t, err)
		runs := 0
		for n := range uint64(90) {
			if equal(t, s.has(n), set[n]); set[n] && !set[n-1] {
				runs++
			}
		}
		equal(t, len(s.Spans), runs)
	}
}
