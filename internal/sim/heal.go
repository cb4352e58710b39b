package sim

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/internal/core"
	"github.com/queuegraph/qengine/internal/link"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

// heal ends the faults, and demands that every message leaves. It changes as
// little as it can, since a change to the graph would wake what has been forgotten.
func (w *world) heal() {
	w.trace("healing")
	w.diskFull = false
	w.core.SetDiskFull(false)
	if !w.drain() {
		// Full queues whose dead letters wait for each other stay so until somebody makes room.
		full := slices.ContainsFunc(slices.Collect(maps.Values(w.stats.Queues)), func(q queue.Stats) bool { return isFull(&q) })
		w.require(full, "nothing is full, and the engine does not drain: %s", w.backlog())
		w.note("limits raised")
		w.redeclareAll(func(c *queue.Config) { c.Limit, c.LimitBytes = 0, 0 })
		w.require(w.drain(), "the engine does not drain: %s", w.backlog())
	}
	for name, s := range w.stats.Selectors {
		w.require(s.Outstanding == 0, "%s is still owed %d", name, s.Outstanding)
	}
	for name, p := range w.stats.Producers {
		w.require(p.Outstanding == 0, "%s is still owed %d", name, p.Outstanding)
	}
	// A journal with no room gives every write its own key, where checkNothingLeft can see it.
	w.tuning.JournalFrom, w.tuning.JournalBytes = 1, 1
	w.restart()
	w.redeclareAll(func(c *queue.Config) { c.History, c.MaxAttempts = 0, 99 })
	w.core.Book()
	w.commit()
	w.audit()
	w.checkNothingLeft()
}

func (w *world) backlog() string {
	text := fmt.Sprintf("%d publishes wait, and deleted queues hold %v", len(w.waiting), w.stats.Draining)
	for _, name := range slices.Sorted(maps.Keys(w.stats.Queues)) {
		if entries := w.peek(name); len(entries) > 0 {
			e := entries[0]
			text += fmt.Sprintf("; %s holds %d, first %.4q, which is %s %s %v", name, len(entries), e.Body, e.State, e.Reason, e.LentTo)
		}
	}
	return text
}

func (w *world) redeclareAll(change func(*queue.Config)) {
	for _, name := range slices.Sorted(maps.Keys(w.stats.Queues)) {
		w.do(func() {
			if config, err := w.core.Queue(name); err == nil {
				change(&config)
				w.must(w.core.DeclareQueue(name, config))
			}
		})
	}
}

// drain acks whatever comes, and reports whether that has emptied the engine.
func (w *world) drain() bool {
	// Longer than any backoff or lease but the longest, which is waited for last.
	pauses := []time.Duration{0, 0, 2 * time.Second, 6 * time.Minute, 2 * time.Hour, 2 * time.Hour, 0}
	for idle, rounds := 0, 0; idle < len(pauses); rounds++ {
		w.step++
		w.require(rounds < 5000, "the engine never comes to rest")
		w.do(func() { w.advance(pauses[idle]) })
		w.unblock()
		w.commit()
		w.release()
		w.do(func() {})
		if w.stats.Totals.Held == 0 && len(w.waiting) == 0 {
			return true
		}
		if idle++; w.ackAll() || w.core.Busy() {
			idle = 0
		}
	}
	return false
}

// unblock gives each queue a consumer that takes anything, and lets the selectors lend that cannot.
func (w *world) unblock() {
	for _, name := range append(slices.Clip(w.names), queue.DeadLetter) {
		if _, exists := w.stats.Selectors["c-all-"+name]; !exists {
			w.do(func() {
				w.consume(name, edge.ConsumerConfig{Name: "c-all-" + name, Operation: selector.Move, Declare: &queue.Config{DedupeWindow: dedupeWindow}})
			})
		}
	}
	for _, name := range slices.Sorted(maps.Keys(w.stats.Selectors)) {
		s := w.stats.Selectors[name]
		if s.When != "" && s.Paused {
			w.do(func() { w.must(w.core.SetPaused(name, false)) })
		}
		if s.When != "" && s.Window == 0 {
			w.do(func() { w.must(w.core.SetCredit(name, 1)) })
		}
		// What a named consumer holds waits for it, however long it is away.
		if strings.HasPrefix(name, "c-") && s.Outstanding > 0 && !s.Consumer.Attached {
			w.do(func() { w.must(w.core.DeleteSelector(name)) })
		}
	}
}

func (w *world) ackAll() (acked bool) {
	w.do(func() {
		for _, c := range w.consumers {
			if c.holds { // it has no lease to bring back a delivery whose verdict was lost
				c.hand, c.past = append(c.hand, slices.DeleteFunc(c.past, func(d *delivery) bool { return d.ackedIn != 0 })...), nil
			}
			if !c.info.Copy {
				for _, d := range c.hand {
					w.say(c, d, link.Verdict{Op: link.Ack})
					acked = true
				}
				c.hand = nil
			}
		}
	})
	return acked
}

// checkNothingLeft finds keys that outlive their messages: bodies, pages, timers and the like.
func (w *world) checkNothingLeft() {
	const lasting = "AEFQSeiqs~" // the graph, its books, and ids within their window
	for _, kv := range []core.Reader{w.store, w.volatile} {
		var left []string
		w.must(kv.Scan([]byte{0}, []byte{0xff}, func(key, _ []byte) bool {
			if !strings.ContainsRune(lasting, rune(key[0])) {
				left = append(left, string(key))
			}
			return true
		}))
		w.require(left == nil, "the engine is empty, and still has the keys %q", left)
	}
}
