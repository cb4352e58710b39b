package render

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/queuegraph/qengine/credit"
	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/phrase"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

// Stats returns the tables of queues, selectors and producers, and the engine's books.
func Stats(stats *graph.Stats) string {
	books := Totals(stats.Totals) + "\n"
	for _, name := range slices.Sorted(maps.Keys(stats.Draining)) {
		books += fmt.Sprintf("The deleted queue %s still holds %s.\n", Line(name), phrase.Count(stats.Draining[name], "message"))
	}
	return join("\n", Queues(stats), when(len(stats.Selectors) > 0, Selectors(stats)), when(len(stats.Producers) > 0, producers(stats)),
		books, when(stats.DiskFull, "The disk is nearly full: publishes are refused until there is space.\n"))
}

// Totals returns the engine's books as an equation, which holds unless they are wrong.
func Totals(t credit.Totals) string {
	sign := "="
	if t.Accepted+t.Copied != t.Held+t.Processed+t.Discarded {
		sign = "is not"
	}
	return fmt.Sprintf("accepted %s + copied %s %s held %s + processed %s + discarded %s",
		phrase.Number(t.Accepted), phrase.Number(t.Copied), sign, phrase.Number(t.Held), phrase.Number(t.Processed), phrase.Number(t.Discarded))
}

// Queues returns a table with a row for each queue.
func Queues(stats *graph.Stats) string {
	table := NewTable("QUEUE", ">WAITING", ">OUTSTANDING", ">LIMIT", ">BYTES", ">OLDEST", ">HISTORY", "NOTES")
	for _, name := range slices.Sorted(maps.Keys(stats.Queues)) {
		q := stats.Queues[name]
		table.Add(name, phrase.Number(q.Waiting), phrase.Number(q.Outstanding), phrase.Number(q.Config.Limit),
			phrase.Bytes(q.Bytes), age(stats.Time, q.Oldest), phrase.Number(q.History), queueNotes(q))
	}
	return table.String()
}

// Selectors returns a table with a row for each selector and consumer.
func Selectors(stats *graph.Stats) string {
	table := NewTable("SELECTOR", "FROM", "DOES", "TO", ">OUTSTANDING", ">WINDOW", ">DONE", "NOTES")
	for _, name := range selectorsByQueue(stats) {
		s := stats.Selectors[name]
		outstanding, window := phrase.Number(s.Outstanding), phrase.Number(s.Window)
		if s.Operation == selector.Copy {
			outstanding, window = "-", "-"
		}
		table.Add(name, s.From, string(s.Operation), destination(s), outstanding, window, phrase.Number(s.Paid+s.Copied),
			join(", ", selectorState(s), when(s.When != "", "on "+string(s.When)), Cut(trigger(s.Match, s.Filter), widestNote)))
	}
	return table.String()
}

func selectorsByQueue(stats *graph.Stats) []string {
	return slices.SortedFunc(maps.Keys(stats.Selectors), func(a, b string) int {
		return cmp.Or(cmp.Compare(stats.Selectors[a].From, stats.Selectors[b].From), cmp.Compare(a, b))
	})
}

func producers(stats *graph.Stats) string {
	table := NewTable("PRODUCER", "TO", ">OUTSTANDING", ">WINDOW", ">PAID", "NOTES")
	for _, name := range slices.Sorted(maps.Keys(stats.Producers)) {
		p := stats.Producers[name]
		table.Add(name, p.Queue, phrase.Number(p.Outstanding), phrase.Number(p.Window), phrase.Number(p.Paid),
			join(", ", peerName(p.Status.Kind, p.Status.Peer), when(!p.Attached, "not attached"), p.Status.Trouble))
	}
	return table.String()
}

// Queue describes one queue in full. declared has the settings that are not defaults.
func Queue(stats *graph.Stats, name string, declared queue.Config) string {
	q := stats.Queues[name]
	figures := NewTable()
	figures.Add("waiting", join(" ", phrase.Number(q.Waiting), when(q.Waiting > 0, "("+join(", ", counted(q.Ready, "ready"), waits(q))+")")))
	figures.Add("outstanding", phrase.Number(q.Outstanding))
	figures.Add("borrowed", phrase.Number(q.Borrowed))
	figures.Add("bytes", phrase.Bytes(q.Bytes)+when(q.Full, " (the queue is full)"))
	figures.Add("oldest", age(stats.Time, q.Oldest))
	figures.Add("history", phrase.Number(q.History))
	figures.Add("so far", join(", ", phrase.Number(q.Arrived)+" arrived", phrase.Number(q.Paid)+" paid", counted(q.Duplicates, "duplicates"), counted(q.Retries, "failed attempts")))
	for _, row := range [][2]string{{"exceptions", byReason(q.Exceptions)}, {"discarded", byReason(q.Discarded)}, {"refused", byReason(q.Refused)}} {
		if row[1] != "" {
			figures.Add(row[:]...)
		}
	}
	settings, given := NewTable(), Settings(declared)
	for _, s := range Settings(q.Config) {
		settings.Add(s.Key, s.Value, when(!slices.Contains(given, s), "(default)"))
	}
	near := *stats
	near.Selectors = maps.Clone(stats.Selectors)
	maps.DeleteFunc(near.Selectors, func(_ string, s graph.SelectorStats) bool { return s.From != name && s.Target != name })
	return join("\n", "Queue "+Line(name)+"\n"+figures.Indented("  "), "Settings\n"+settings.Indented("  "), when(len(near.Selectors) > 0, Selectors(&near)))
}

// Selector describes one selector or consumer in full.
func Selector(stats *graph.Stats, name string) string {
	s := stats.Selectors[name]
	table := NewTable()
	add := func(key, value string) {
		if value != "" {
			table.Add(key, value)
		}
	}
	add("from", s.From)
	add("match", s.Match)
	add("filter", s.Filter)
	add("when", string(s.When))
	add(string(s.Operation), destination(s))
	add("state", cmp.Or(selectorState(s), "running"))
	if s.Operation == selector.Copy {
		add("copied", phrase.Number(s.Copied))
	} else {
		add("pay", string(s.Pay))
		add("credit", phrase.Number(s.Credit)+" left of "+phrase.Number(s.Window))
		add("books", fmt.Sprintf("lent %s = paid %s + returned %s + outstanding %s",
			phrase.Number(s.Lent), phrase.Number(s.Paid), phrase.Number(s.Returned), phrase.Number(s.Outstanding)))
	}
	add("filter error", s.FilterError)
	if c := s.Consumer; c != nil {
		add("owner", c.Owner)
		add("last seen", when(!c.LastSeen.IsZero(), age(stats.Time, c.LastSeen)+" ago"))
		add("oldest delivery", when(!c.OldestDelivery.IsZero(), age(stats.Time, c.OldestDelivery)+" ago"))
		for _, key := range slices.Sorted(maps.Keys(c.Status.Details)) {
			add(key, c.Status.Details[key])
		}
		for _, key := range slices.Sorted(maps.Keys(c.Status.Counts)) {
			add(key, phrase.Number(c.Status.Counts[key]))
		}
	}
	return "Selector " + Line(name) + "\n" + table.Indented("  ")
}

func destination(s graph.SelectorStats) string {
	switch {
	case s.Consumer == nil:
		return s.Target
	case s.Consumer.Status.Peer != "":
		return peerName(s.Consumer.Status.Kind, s.Consumer.Status.Peer)
	}
	return "(consumer)"
}

func queueNotes(q queue.Stats) string {
	return join(", ", queueTraits(q), waits(q), counted(sum(q.Discarded), "discarded"), counted(sum(q.Refused), "refused"))
}

func waits(q queue.Stats) string {
	return join(", ", counted(q.Delayed, "delayed"), counted(q.Retrying, "retrying"), counted(q.Blocked, "blocked"), counted(q.Parked, "parked"))
}

func counted(n int64, what string) string { return when(n > 0, phrase.Number(n)+" "+what) }

func byReason(counts map[string]int64) string {
	var parts []string
	for _, reason := range slices.Sorted(maps.Keys(counts)) {
		parts = append(parts, counted(counts[reason], reason))
	}
	return join(", ", parts...)
}

func sum(counts map[string]int64) (total int64) {
	for _, n := range counts {
		total += n
	}
	return total
}

func age(now, then time.Time) string {
	if then.IsZero() {
		return "-"
	}
	return phrase.Duration(now.Sub(then))
}
