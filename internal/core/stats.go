package core

import (
	"maps"
	"time"

	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

// Stats describes the engine. It reads at most the first page of each lane.
func (c *Core) Stats() graph.Stats {
	stats := graph.Stats{
		EngineID: c.engineID, Time: timeOf(c.now), Totals: c.totals, DiskFull: c.diskFull,
		Queues:    make(map[string]queue.Stats, len(c.queues)),
		Selectors: make(map[string]graph.SelectorStats, len(c.selectors)),
		Producers: make(map[string]graph.ProducerStats, len(c.producers)),
	}
	for _, q := range c.queuesByID {
		stats.Totals.Held += q.own()
		if q.Closing == nil {
			stats.Queues[q.Name] = c.queueStats(q)
		} else if q.count > 0 {
			if stats.Draining == nil {
				stats.Draining = map[string]int64{}
			}
			stats.Draining[q.Name] += q.count
		}
	}
	for name, s := range c.selectors {
		stats.Selectors[name] = c.selectorStats(s)
	}
	for name, s := range c.producers {
		stats.Producers[name] = graph.ProducerStats{
			Queue: s.target.Name, Named: s.Edge.Named, Attached: s.edge.session != nil,
			Credit: s.account.Left(), Account: s.account, Status: s.edge.statusCopy(),
		}
	}
	return stats
}

func timeOf(unixNanos int64) time.Time {
	if unixNanos == 0 {
		return time.Time{}
	}
	return time.Unix(0, unixNanos).UTC()
}

func (e *edgeState) statusCopy() graph.EdgeStatus {
	status := e.status
	status.Counts, status.Details = maps.Clone(status.Counts), maps.Clone(status.Details)
	return status
}

func (c *Core) queueStats(q *queueState) queue.Stats {
	stats := queue.Stats{
		Config:  q.config,
		Waiting: q.count - q.states[lent], Outstanding: q.states[lent], History: q.states[processed], Bytes: q.bytes, Borrowed: q.borrowed,
		Ready: q.states[ready], Delayed: q.states[delayed], Retrying: q.states[retrying], Blocked: q.states[blocked], Parked: q.states[parked],
		Oldest: timeOf(c.oldestPublished(q)), Full: !q.hasRoom(1) || len(q.waiters) > 0, WaitingPublishes: q.line.messages(),
		Counters: queue.Counters{
			Arrived: q.arrived, Accepted: q.accepted, Copied: q.copied, Paid: q.paid, Processed: q.processed, Duplicates: q.duplicates, Retries: q.retries,
			Exceptions: byReason(&q.exceptions), Discarded: byReason(&q.discarded), Refused: byReason(&q.refused),
		},
	}
	for _, s := range q.producers {
		stats.WaitingPublishes += s.producer.line.messages()
	}
	return stats
}

func byReason(counts *[reasonCount]int64) (named map[string]int64) {
	for why, n := range counts {
		if n != 0 {
			if named == nil {
				named = map[string]int64{}
			}
			named[string(publicReasons[why])] = n
		}
	}
	return named
}

func (c *Core) oldestPublished(q *queueState) (oldest int64) {
	for i := range q.lanes[:historyLane] {
		l := &q.lanes[i]
		if l.count == 0 {
			continue
		}
		for todo := (spans{{l.head, l.tail}}); l.oldest == 0 && len(todo) > 0; {
			if r, found := c.seek(q, &todo, isInUse); found {
				l.head, l.oldest, l.oldestPublished = r.pos, r.pos, c.contentAt(r).rec.Published()
			}
		}
		if oldest == 0 || l.oldestPublished < oldest {
			oldest = l.oldestPublished
		}
	}
	return oldest
}

func (c *Core) selectorStats(s *selectorState) graph.SelectorStats {
	config := &s.Config
	stats := graph.SelectorStats{
		From: config.From, Operation: config.Operation(), Target: config.Target(), Match: config.Match, Filter: config.Filter,
		When: config.When, Pay: selector.PayAtEnd, Paused: config.Paused,
		Credit: s.account.Left(), Account: s.account, Copied: s.copied, Missed: s.missed, FilterErrors: s.filterErrors, FilterError: s.filterError,
		Behind:        s.route != nil && len(s.route.todo) > 0 && s.source.states[ready] > 0,
		TargetMissing: s.target == nil && s.consumer == nil && !s.byAddress,
	}
	switch {
	case s.copies():
		stats.Operation, stats.Pay = selector.Copy, ""
	case s.handsOver:
		stats.Pay = selector.PayOnArrival
	}
	for _, q := range s.waitsFor {
		stats.WaitsForRoom = append(stats.WaitsForRoom, q.Name)
	}
	if s.byAddress && !s.copies() || config.When != "" {
		for _, name := range s.source.waitedFor() {
			if s.byAddress && name != queue.DeadLetter || name == config.Target() {
				stats.WaitsForRoom, stats.Behind = append(stats.WaitsForRoom, name), true
			}
		}
	}
	if cs := s.consumer; cs != nil {
		stats.Consumer = &graph.ConsumerStats{
			Named: s.Edge.Named, Attached: s.edge.session != nil, Owner: s.Edge.Owner, LastSeen: timeOf(cs.lastSeen), Status: s.edge.statusCopy(),
		}
		if s.copies() {
			stats.Credit = max(0, s.account.Window-cs.hand.count)
		} else if cs.hand.count > 0 {
			stats.Consumer.OldestDelivery = timeOf(cs.hand.first().lentAt)
		}
	}
	return stats
}
