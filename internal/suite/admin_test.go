package suite

import (
	"bytes"
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/queuegraph/qengine/credit"
	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

func TestSettingsComeBackAsDeclared(t *testing.T) {
	both(t, func(t *testing.T, w world) {
		config := queue.Config{
			Limit: 5, LimitBytes: 1<<40 + 1, History: 2, Unmatched: queue.Hold, TTL: 1500 * time.Microsecond,
			MaxAttempts: queue.Off, Backoff: queue.Off, MaxBackoff: time.Hour, AckWait: 90 * time.Second, DedupeWindow: queue.Off,
		}
		w.declare("a.b", config)
		w.declare("c", queue.Config{})
		got, err := w.Queue(w.ctx, "a.b")
		w.ok(err)
		equal(t, got, config)

		hop := selector.Config{Name: "hop", From: "a.b", Match: "x.*", Filter: `headers.k == "<v>"`, Move: "c", Credit: credit.None, Pay: selector.PayOnArrival, Paused: true}
		w.link(hop)
		back, err := w.Selector(w.ctx, "hop")
		w.ok(err)
		equal(t, back, hop)
		equal(t, w.stats().Queues["a.b"].Config, config)
		equal(t, w.stats().EngineID, w.ID())
	})
}

func TestOneAckPaysEveryHopAndADeletedSelectorRecallsItsLoans(t *testing.T) {
	both(t, func(t *testing.T, w world) {
		for _, name := range []string{"a", "b", "c", "tap"} {
			w.declare(name, queue.Config{})
		}
		w.link(selector.Config{Name: "ab", From: "a", Move: "b", Credit: 2})
		w.link(selector.Config{Name: "bc", From: "b", Move: "c"})
		w.link(selector.Config{Name: "copy", From: "a", Copy: "tap"})
		w.publish("a", "1 2 3 4")
		w.holds("a", 2, 2)
		c := w.consume("c", edge.ConsumerConfig{Credit: 1})
		w.work(c, "1")
		w.ok(c.Close())
		equal(t, w.stats().Selectors["ab"].Account, credit.Account{Window: 2, Lent: 3, Paid: 1, Outstanding: 2})
		equal(t, w.peek("c", queue.PeekOptions{})[0].Owed, []string{"ab", "bc"})

		w.ok(w.DeleteSelector(w.ctx, "ab"))
		w.holds("a", 3, 0)
		w.holds("c", 0, 0)
		equal(t, bodies(w.peek("a", queue.PeekOptions{})), "2 3 4")
		equal(t, bodies(w.peek("tap", queue.PeekOptions{})), "1 2 3 4")
	})
}

func TestDeletingAQueueNeedsAWordOnItsMessages(t *testing.T) {
	both(t, func(t *testing.T, w world) {
		w.declare("old", queue.Config{})
		w.declare("new", queue.Config{})
		w.publish("old", "a b")
		w.fails(w.DeleteQueue(w.ctx, "old", queue.DeleteOptions{}), queue.ErrNotEmpty, "old")
		w.ok(w.DeleteQueue(w.ctx, "old", queue.DeleteOptions{MoveTo: "new"}))
		w.holds("new", 2, 0)
		w.ok(w.DeleteQueue(w.ctx, "new", queue.DeleteOptions{Discard: true}))
		w.fails(w.DeleteQueue(w.ctx, "new", queue.DeleteOptions{}), queue.ErrNoQueue)
		w.until("both are discarded", func(s graph.Stats) bool { return s.Totals.Discarded == 2 })
	})
}

func TestApplyCreatesUpdatesAndRemoves(t *testing.T) {
	both(t, func(t *testing.T, w world) {
		d := graph.Definition{
			Queues:    map[string]queue.Config{"a": {}, "b": {Limit: 3}},
			Selectors: []selector.Config{{Name: "ab", From: "a", Move: "b"}},
			Annex:     bytes.Repeat([]byte{0xfe}, 2<<20),
		}
		for _, dryRun := range []bool{true, false} {
			w.fails(errOf(w.Queue(w.ctx, "a")), queue.ErrNoQueue)
			changes, err := w.Apply(w.ctx, d, graph.ApplyOptions{DryRun: dryRun})
			w.ok(err)
			equal(t, changes, graph.Changes{Queues: graph.Difference{Created: []string{"a", "b"}}, Selectors: graph.Difference{Created: []string{"ab"}}})
		}
		now, err := w.Graph(w.ctx)
		w.ok(err)
		delete(now.Queues, queue.DeadLetter)
		equal(t, now, d)

		changes, err := w.Apply(w.ctx, graph.Definition{}, graph.ApplyOptions{})
		w.ok(err)
		equal(t, changes, graph.Changes{Queues: graph.Difference{Removed: []string{"a", "b"}}, Selectors: graph.Difference{Removed: []string{"ab"}}})
	})
}

func TestWhyNamesWhoHoldsAMessage(t *testing.T) {
	both(t, func(t *testing.T, w world) {
		w.declare("q", queue.Config{})
		w.send("q", queue.Message{ID: "a"})
		w.publish("q", "b")
		w.next(w.consume("q", edge.ConsumerConfig{Name: "slow", Credit: 1}), "")
		ofQueue, err := w.Why(w.ctx, "q")
		w.ok(err)
		ofMessage, err := w.WhyMessage(w.ctx, "q", "a")
		w.ok(err)
		for _, explanation := range []graph.Explanation{ofQueue, ofMessage} {
			equal(t, strings.Contains(fmt.Sprint(explanation), "slow"), true)
		}
		w.fails(errOf(w.Why(w.ctx, "nowhere")), queue.ErrNoQueue, "nowhere")
	})
}

func TestPeekPagesAndChangesNothing(t *testing.T) {
	both(t, func(t *testing.T, w world) {
		w.declare("q", queue.Config{})
		w.publish("q", "a b c")
		page, err := w.Peek(w.ctx, "q", queue.PeekOptions{Count: 2})
		w.ok(err)
		equal(t, bodies(page.Entries), "a b")
		equal(t, bodies(w.peek("q", queue.PeekOptions{From: page.Next})), "c")
		equal(t, bodies(w.peek("q", queue.PeekOptions{ID: page.Entries[1].ID})), "b")

		w.next(w.consume("q", edge.ConsumerConfig{Name: "ann", Credit: 1}), "a")
		lent := w.peek("q", queue.PeekOptions{Lent: true})[0]
		equal(t, []string{string(lent.State), lent.LentTo[0]}, []string{"lent", "ann"})
		w.holds("q", 2, 1)
	})
}

func TestABadDeclarationIsRefusedByNameAndChangesNothing(t *testing.T) {
	both(t, func(t *testing.T, w world) {
		w.declare("a", queue.Config{})
		w.declare("b", queue.Config{})
		w.link(selector.Config{Name: "ab", From: "a", Move: "b"})
		before, err := w.Graph(w.ctx)
		w.ok(err)

		w.fails(w.DeclareQueue(w.ctx, "a b", queue.Config{}), queue.ErrInvalid, "a b")
		w.fails(w.DeclareQueue(w.ctx, "a", queue.Config{Limit: -1, TTL: -1}), queue.ErrInvalid, "limit", "ttl")
		w.fails(w.DeclareSelector(w.ctx, selector.Config{Name: "ba", From: "b", Move: "a"}), queue.ErrCycle, "ab", "ba")
		w.fails(w.DeclareSelector(w.ctx, selector.Config{Name: "x", From: "a", Move: "nowhere"}), queue.ErrNoQueue, "nowhere")
		w.fails(w.DeclareSelector(w.ctx, selector.Config{Name: "x", From: "a", Move: "b", Filter: "1 +"}), queue.ErrInvalid, "filter")
		w.fails(w.DeleteSelector(w.ctx, "x"), queue.ErrNoSelector)
		w.fails(w.SetPaused(w.ctx, "x", true), queue.ErrNoSelector)
		w.fails(errOf(w.Consume(w.ctx, "a", edge.ConsumerConfig{Name: "ab"})), queue.ErrConflict, "ab")
		w.fails(errOf(w.Peek(w.ctx, "a", queue.PeekOptions{Filter: "1 +"})), queue.ErrInvalid, "filter")
		w.fails(errOf(w.Peek(w.ctx, "nowhere", queue.PeekOptions{})), queue.ErrNoQueue)
		_, err = w.Apply(w.ctx, graph.Definition{
			Queues:    map[string]queue.Config{"c": {History: -1}},
			Selectors: []selector.Config{{Name: "cd", From: "c", Move: "d"}, {Name: "dc", From: "d", Move: "c"}},
		}, graph.ApplyOptions{})
		w.fails(err, queue.ErrInvalid, "history")
		w.fails(err, queue.ErrCycle)

		ended, cancel := context.WithCancel(w.ctx)
		cancel()
		w.fails(w.DeclareQueue(ended, "late", queue.Config{}), context.Canceled)

		after, err := w.Graph(w.ctx)
		w.ok(err)
		equal(t, after, before)
	})
}
