package sim

import (
	"slices"
	"strings"

	"github.com/queuegraph/qengine/deadletter"
	"github.com/queuegraph/qengine/internal/core"
	"github.com/queuegraph/qengine/queue"
)

// A census is every unprocessed message that a peek shows, by serial number.
type census struct {
	homes   []int
	durable []bool
	// hidden counts the messages of deleted queues that still drain.
	hidden int64
}

func (w *world) peek(name string) (entries []queue.Entry) {
	for from := queue.Position(0); ; {
		peek, err := core.NewPeek(name, queue.PeekOptions{Lent: true, Count: 1000, From: from})
		for done := false; !done && err == nil; {
			done, err = w.core.Peek(peek)
		}
		w.must(err)
		if entries, from = append(entries, peek.Page.Entries...), peek.Page.Next; from == 0 {
			return entries
		}
	}
}

func (w *world) count() census {
	w.stats = w.core.Stats()
	c := census{homes: make([]int, len(w.facts)), durable: make([]bool, len(w.facts)), hidden: w.stats.Totals.Held}
	for _, name := range append(slices.Clip(w.names), queue.DeadLetter) {
		q, exists := w.stats.Queues[name]
		if !exists {
			continue
		}
		entries := w.peek(name)
		w.require(int64(len(entries)) == q.Waiting+q.Outstanding, "queue %s shows %d messages, and counts %d", name, len(entries), q.Waiting+q.Outstanding)
		w.checkGroups(name, entries)
		for i := range entries {
			e := &entries[i]
			serial := w.identify(&e.Message)
			if e.State == queue.Parked {
				w.coverage["parked"]++
			}
			if !w.checkLenders(name, serial, e) {
				c.homes[serial]++
				c.hidden--
				c.durable[serial] = c.durable[serial] || !q.Config.Memory
			}
		}
	}
	w.require(c.hidden == 0 || c.hidden > 0 && len(w.stats.Draining) > 0, "the totals hold %d messages that no queue shows", c.hidden)
	return c
}

// checkLenders reports whether e is borrowed from another queue.
func (w *world) checkLenders(queueName string, serial int, e *queue.Entry) (borrowed bool) {
	// A recall leaves alone what a consumer has in hand, and so what it then rejects: that waits for room, or is in dead-letter already.
	stays := e.State == queue.Lent || e.Reason == string(deadletter.Rejected) || queueName == queue.DeadLetter && e.Attempts > 0
	for _, name := range e.Owed {
		if strings.HasPrefix(name, "p") { // a producer
			continue
		}
		if _, exists := w.stats.Selectors[name]; !exists && !stays {
			w.require(false, "message %d was not recalled when %s was deleted", serial, name)
		}
		borrowed = true
	}
	return borrowed
}

// checkGroups gets a queue's entries in order of priority, and then of arrival.
func (w *world) checkGroups(name string, entries []queue.Entry) {
	type lane struct {
		group    string
		priority int
	}
	going, seen := map[string]bool{}, map[lane]bool{}
	for i := range entries {
		e := &entries[i]
		if e.Group == "" {
			continue
		}
		if e.State == queue.Ready || e.State == queue.Lent {
			w.require(!going[e.Group] && !seen[lane{e.Group, e.Priority}], "in queue %s, message %.6q is passing another of its group", name, e.Body)
			going[e.Group] = true
		}
		seen[lane{e.Group, e.Priority}] = true
	}
}

// takeCensus demands that each message is there once, or was acked, or was dropped by a rule and counted.
func (w *world) takeCensus() {
	c, l := w.count(), &w.ledger
	var missing, unexcused []int
	for serial := range l.fates {
		f, sent := &l.fates[serial], &w.facts[serial]
		ended, wasDurable := f.endedIn != 0, f.durable
		switch f.durable = c.durable[serial]; {
		case !sent.copied && (c.homes[serial] > 1 || c.homes[serial] == 1 && ended):
			w.require(false, "message %d is there %d times, and has ended: %t", serial, c.homes[serial], ended)
		case f.acceptedAt != 0 && !ended && c.homes[serial] == 0:
			missing = append(missing, serial)
			if sent.TTL == 0 && !w.drops && (wasDurable || !w.memory || l.settled.Discarded >= 0) {
				unexcused = append(unexcused, serial)
			}
		}
	}
	t := w.stats.Totals
	counted := t.Discarded - l.settled.Discarded + t.Processed - l.settled.Processed - (l.acks - l.settledAcks)
	w.require(int64(len(unexcused)) <= c.hidden, "the messages %v are lost", unexcused)
	w.require(int64(len(missing)) <= c.hidden+counted, "the messages %v are gone, and only %d were counted", missing, counted)
	if c.hidden == 0 {
		for _, serial := range missing {
			l.fates[serial].endedIn = l.commit + 1
			w.coverage["dropped"]++
		}
		l.settled, l.settledAcks = t, l.acks
	}
}
