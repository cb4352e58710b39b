package bridge

import (
	"slices"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

// newLinkedWorld has a second engine, w.Engine, which answers as "qengine" and has the queue "far".
func newLinkedWorld(t *testing.T, far queue.Config) *world {
	w := newWorld(t, queues{"near": {MaxAttempts: 1, DedupeWindow: queue.Off}})
	w.StartEngine()
	ok(t, w.Engine.DeclareQueue(t.Context(), "far", far))
	return w
}

func (w *world) farStats(name string) queue.Stats {
	stats, err := w.Engine.Stats(w.t.Context())
	ok(w.t, err)
	return stats.Queues[name]
}

func TestALinkCarriesTheEnvelopeAndTellsEqualIdsApart(t *testing.T) {
	t.Parallel()
	w := newLinkedWorld(t, queue.Config{})
	sent := queue.Message{ID: "same", Address: "orders.eu", ReturnAddress: "back", Group: "g", Priority: 3, TTL: time.Hour, Headers: queue.Headers{"a": {"1", "2"}}}
	w.put("near", sent, sent)
	w.toSubject(ToSubjectConfig{Queue: "near", Subject: "qengine.pub.far"})
	for _, got := range takeFrom(t, w.Engine, "far", 2) {
		if got.TTL <= 0 || got.TTL >= time.Hour {
			t.Errorf("the time to live is %s", got.TTL)
		}
		equal(t, []any{got.Address, got.ReturnAddress, got.Group, got.Priority}, []any{"orders.eu", "back", "g", 3})
		equal(t, got.Headers, queue.Headers{"a": {"1", "2"}, headerOriginalID: {"same"}, headerHops: {"1"}, "Nats-Msg-Id": {got.ID}})
	}
}

func TestAFullQueueInAnotherEngineHoldsTheSenderBack(t *testing.T) {
	for name, timeout := range map[string]time.Duration{"while its requests wait": 0, "while they are refused again and again": 100 * time.Millisecond} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := newLinkedWorld(t, queue.Config{Limit: 5})
			ok(t, w.Engine.DeclareSelector(t.Context(), selector.Config{Name: "spill", From: "far", When: selector.DeadLetter, Move: queue.DeadLetter}))
			w.publish("near", numbers(1, 100)...)
			w.toSubject(ToSubjectConfig{Queue: "near", Subject: "qengine.pub.far", Credit: 20, Timeout: timeout})
			w.untilHolds("near", 95)
			w.untilWhy("near", "no room")
			equal(t, [2]int64{w.farStats("far").Waiting, w.farStats(queue.DeadLetter).Waiting}, [2]int64{5, 0})

			got := bodiesOf(takeFrom(t, w.Engine, "far", 100))
			if timeout == 0 {
				equal(t, got, numbers(1, 100))
			}
			equal(t, slices.Sorted(slices.Values(got)), slices.Sorted(slices.Values(numbers(1, 100))))
			w.untilHolds("near", 0)
			w.noAttemptsUsed("near")
		})
	}
}

func TestALinkRepeatsNothingThroughCutsAndRestarts(t *testing.T) {
	t.Parallel()
	w := newLinkedWorld(t, queue.Config{})
	proxy, config := w.viaProxy(nats.ReconnectBufSize(-1)), ToSubjectConfig{Queue: "near", Subject: "qengine.pub.far", Credit: 50}
	w.toSubject(config)
	w.publish("near", "1")
	w.untilHolds("near", 0)

	proxy.Down.Shut.Store(true)
	w.publish("near", numbers(2, 500)...)
	eventually(t, "receipts are lost", func() bool { return w.farStats("far").Waiting == 51 })
	w.reopen()
	w.StopEngine()
	proxy.Cut()
	w.toSubject(config)
	w.untilWhy("near", "nobody responds")
	w.StartEngine()
	eventually(t, "more arrive", func() bool { return w.farStats("far").Waiting > 51 })
	w.RestartNATS()
	w.untilHolds("near", 0)
	if far := w.farStats("far"); far.Waiting != 500 || far.Duplicates < 50 {
		t.Fatalf("%d are stored, and %d were duplicates", far.Waiting, far.Duplicates)
	}
	equal(t, bodiesOf(takeFrom(t, w.Engine, "far", 500)), numbers(1, 500))
	w.noAttemptsUsed("near")
}

func TestALinkToAMissingQueueNamesItAndLeavesOneCopy(t *testing.T) {
	t.Parallel()
	w := newLinkedWorld(t, queue.Config{})
	w.publish("near", "a", "b")
	w.toSubject(ToSubjectConfig{Queue: "near", Subject: "qengine.pub.afar"})
	w.untilWhy("near", `no queue "afar"`)
	w.untilHolds("near", 0)
	equal(t, w.farStats(queue.DeadLetter).Waiting, 2)
}
