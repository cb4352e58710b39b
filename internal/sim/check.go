package sim

import (
	"maps"
	"strings"

	"github.com/queuegraph/qengine/credit"
	"github.com/queuegraph/qengine/deadletter"
	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/core"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

// checkBooks holds the engine's figures against each other, their bounds and the ledger.
func (w *world) checkBooks() {
	before, now := w.stats, w.core.Stats()
	w.stats = now
	w.checkTotals(now.Totals)
	for name, s := range now.Selectors {
		w.checkAccount(name, s.Account, before.Selectors[name].Outstanding)
		w.checkNotIdle(name, &s)
	}
	for name, p := range now.Producers {
		w.checkAccount(name, p.Account, before.Producers[name].Outstanding)
	}
	for name, q := range now.Queues {
		// A lowered limit removes nothing, so what counts is that nothing came in above it.
		old, count := before.Queues[name], q.Waiting+q.Outstanding
		if count > max(q.Config.Limit, old.Waiting+old.Outstanding) || q.Bytes > max(q.Config.LimitBytes, old.Bytes) {
			w.require(false, "queue %s is over its limit, with %d messages and %d bytes", name, count, q.Bytes)
		}
	}
	maps.DeleteFunc(w.ledger.ids, func(id usedID, _ int64) bool { _, exists := now.Queues[id.queue]; return !exists })
	maps.DeleteFunc(w.ledger.states, func(name, _ string) bool { _, exists := now.Producers[name]; return !exists })
}

func (w *world) checkTotals(t credit.Totals) {
	l := &w.ledger
	if t.Accepted+t.Copied != t.Held+t.Processed+t.Discarded {
		w.require(false, "the totals do not balance: %+v", t)
	}
	// A topic processes messages by itself.
	if t.Accepted != l.accepted || t.Processed < l.acks || t.Processed > l.acks && !w.drops {
		w.require(false, "%d messages were accepted and %d acked, and the totals are %+v", l.accepted, l.acks, t)
	}
}

func (w *world) checkAccount(name string, a credit.Account, outstandingBefore int64) {
	if a.Lent != a.Paid+a.Returned+a.Outstanding || min(a.Paid, a.Returned, a.Outstanding) < 0 {
		w.require(false, "the books of %s do not balance: %+v", name, a)
	}
	if a.Outstanding > max(int64(a.Window), outstandingBefore) {
		w.require(false, "%s has lent beyond its window: %+v", name, a)
	}
}

// checkNotIdle reports a ready message that waits beside a selector which would take any.
func (w *world) checkNotIdle(name string, s *graph.SelectorStats) {
	if w.core.Busy() || s.Operation == selector.Copy || s.Match+s.Filter != "" || s.When != "" || s.Paused || s.Credit == 0 {
		return
	}
	target, exists := w.stats.Queues[s.Target]
	free := exists && s.From != queue.DeadLetter && !isFull(&target)
	if s.Consumer != nil {
		free = s.Consumer.Attached && s.Outstanding == 0
	}
	if free && w.stats.Queues[s.From].Ready > 0 {
		w.require(false, "%s is idle while a message is ready in %s", name, s.From)
	}
}

// isFull reports whether some message might find no room.
func isFull(q *queue.Stats) bool {
	return q.Waiting+q.Outstanding >= q.Config.Limit || q.Bytes+3000 > q.Config.LimitBytes
}

func (w *world) audit() {
	audit, err := core.Audit(w.store, w.volatile, func() error { return nil })
	w.must(err)
	w.require(audit.Balanced, "the audit failed: %s", strings.Join(audit.Problems, "; "))
}

// checkDeliveries looks at what a commit is about to hand out.
func (w *world) checkDeliveries(effects core.Effects) {
	for _, box := range effects.Outboxes {
		c := box.Session.Sink.(*consumer)
		for i := range box.Deliveries {
			d := &box.Deliveries[i]
			m := decode(d)
			serial := w.identify(&m)
			w.trace("%s <- message %d, tag %d, attempt %d", c.info.Name, serial, d.Tag, d.Attempt)
			sent, f := &w.facts[serial], w.ledger.fate(serial)
			if c.info.Copy {
				continue
			}
			if d.Attempt > 1 {
				w.coverage["retry"]++
			}
			w.require(sent.copied || f.endedIn == 0 || f.endedIn > w.ledger.commit, "message %d was delivered again after its end", serial)
			if m.Headers.Get(deadletter.HeaderReason) != "" {
				w.coverage["dead letter"]++
			} else if !w.redriven { // an exception clears both times
				w.require(w.now >= f.acceptedAt+int64(sent.Delay), "message %d was delivered before it was due", serial)
				w.require(sent.TTL == 0 || c.holds || d.TTL > 1 && d.TTL <= sent.TTL, "message %d was delivered with %s to live", serial, d.TTL)
			}
		}
	}
}

// checkRecovery holds an engine that has just been opened to the ledger of the commit that survived.
func (w *world) checkRecovery() {
	l := &w.ledger
	if w.memory {
		// What was only in memory is gone, and the books may not have heard of it.
		census := w.count()
		for serial := range l.fates {
			if f := &l.fates[serial]; f.endedIn == 0 && !f.durable && census.homes[serial] == 0 && census.hidden == 0 {
				f.endedIn = l.commit
			}
		}
		maps.DeleteFunc(l.ids, func(id usedID, _ int64) bool { return w.stats.Queues[id.queue].Config.Memory })
		maps.DeleteFunc(l.states, func(name, _ string) bool { return w.stats.Queues[w.stats.Producers[name].Queue].Config.Memory })
		l.accepted, l.acks = w.stats.Totals.Accepted, w.stats.Totals.Processed
		// Recovery may have dropped some by a rule, and there is no telling how many.
		l.settled, l.settledAcks = credit.Totals{Discarded: -int64(len(l.fates))}, 0
	}
	w.takeCensus()
	w.checkTotals(w.stats.Totals)
	w.core.Book()
	w.startCommit(nil)
	w.audit()
}
