package graph

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/queuegraph/qengine/internal/phrase"
	"github.com/queuegraph/qengine/internal/units"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

func (w *walk) summary(name string) string {
	q := w.stats.Queues[name]
	var sentences []string
	say := func(when bool, format string, args ...any) {
		if when {
			sentences = append(sentences, fmt.Sprintf(format, args...))
		}
	}
	say(q.Waiting == 0 && q.Outstanding == 0, "%s is empty.", name)
	say(q.Waiting == 0 && q.Outstanding > 0, "%s has nothing waiting and %s outstanding.", name, phrase.Number(q.Outstanding))
	say(q.Waiting > 0, "%s has %s waiting.", name, phrase.Number(q.Waiting))
	say(q.Full, "It is full, at %s.", limitOf(q))
	say(q.WaitingPublishes > 0, "Publishers wait for room with %s.", phrase.Count(q.WaitingPublishes, "message"))
	var spent []string
	for _, producer := range slices.Sorted(maps.Keys(w.stats.Producers)) {
		if p := w.stats.Producers[producer]; p.Queue == name && p.Credit == 0 && p.Outstanding > 0 {
			spent = append(spent, producer)
		}
	}
	say(len(spent) > 0, "Its %s %s %s no credit left.", phrase.Choose(len(spent), "producer", "producers"), phrase.List(spent), phrase.Choose(len(spent), "has", "have"))
	return strings.Join(sentences, " ")
}

func fullByCount(q queue.Stats) bool {
	return float64(q.Waiting+q.Outstanding)/float64(max(q.Config.Limit, 1)) >= min(1, float64(q.Bytes)/float64(max(q.Config.LimitBytes, 1)))
}

func limitOf(q queue.Stats) string {
	if fullByCount(q) {
		return "its limit of " + phrase.Count(q.Config.Limit, "message")
	}
	return "its limit of " + phrase.Bytes(q.Config.LimitBytes)
}

func (w *walk) raiseLimit(name string) Fix {
	q := w.stats.Queues[name]
	flag, limit := "--limit", max(q.Config.Limit, q.Waiting+q.Outstanding)
	if !fullByCount(q) {
		flag, limit = "--limit-bytes", max(q.Config.LimitBytes, q.Bytes)
	}
	return Fix{"Give " + name + " more room", phrase.Command("queue update", name, flag, strconv.FormatInt(2*limit, 10))}
}

func (w *walk) reportFull(name string) {
	w.report(Finding{
		Cause: CauseTargetFull, Queue: name, Fixes: []Fix{w.raiseLimit(name)},
		Text: fmt.Sprintf("%s is full, at %s.", name, limitOf(w.stats.Queues[name])),
	})
}

func (w *walk) reportRing(ring []Hop) {
	first := ring[0].From
	names := []string{first}
	for _, hop := range ring {
		names = append(names, hop.To)
	}
	w.report(Finding{
		Cause: CauseRing, Stuck: true, Queue: first,
		Text:  fmt.Sprintf("These queues wait for each other in a ring, so none can make room: %s.", strings.Join(names, " -> ")),
		Fixes: []Fix{w.raiseLimit(first), {"Or take messages out of the ring", phrase.Command("sub", first, "--count", "1")}},
	})
}

func (w *walk) reportNoTaker(name string) {
	consume := Fix{"Start a consumer", phrase.Command("sub", name)}
	if w.exceptions[name] {
		w.report(Finding{
			Cause: CauseDeadLetters, Stuck: true, Queue: name,
			Text: name + " receives exceptions, and has no consumer for those it holds.",
			Fixes: []Fix{
				{"See why they failed", phrase.Command("peek", name)},
				{"Send them back once the cause is gone", phrase.Command("redrive", name)},
			},
		})
		return
	}
	f := Finding{Cause: CauseNoConsumer, Stuck: true, Queue: name, Text: name + " has no consumer.", Fixes: []Fix{consume}}
	copies := slices.ContainsFunc(w.leaving[name], func(o outlet) bool { return !o.takes() })
	if copies && !w.stats.Queues[name].Config.Topic {
		f.Text += " It is only copied from, and a copy leaves the message where it is."
		f.Fixes = append(f.Fixes, Fix{"Or let new messages go once they are copied", phrase.Command("queue update", name, "--topic")})
	}
	w.report(f)
}

func (w *walk) reportNoMatch(name, what string, takers []outlet) {
	var triggers []string
	for _, o := range takers {
		var parts []string
		if o.Match != "" {
			parts = append(parts, "the address "+o.Match)
		}
		if o.Filter != "" {
			parts = append(parts, "`"+o.Filter+"`")
		}
		if o.Target == selector.ByAddress {
			parts = append(parts, "an address that names a queue")
		}
		if len(parts) > 0 {
			triggers = append(triggers, o.name+" wants "+strings.Join(parts, " with "))
		}
	}
	text := "No selector matches " + what
	if len(triggers) > 0 {
		text += ": " + phrase.List(triggers)
	}
	w.report(Finding{
		Cause: CauseNoMatch, Stuck: true, Queue: name, Text: text + ".",
		Fixes: []Fix{
			{"Compare with the addresses and headers", phrase.Command("peek", name)},
			{"Or start a consumer that takes everything", phrase.Command("sub", name)},
		},
	})
}

// checkWaits reports the messages that no selector may take yet.
func (w *walk) checkWaits(name string, q queue.Stats) {
	look := phrase.Command("peek", name)
	if q.Retrying > 0 {
		w.report(Finding{
			Cause: CauseRetrying, Queue: name,
			Text: fmt.Sprintf("%s has %s waiting for a retry after a failed attempt%s.", name, phrase.Count(q.Retrying, "message"), retryRules(q.Config)),
			Fixes: []Fix{
				{"Look in the consumer's log for the failure, and see when they are due", look},
			},
		})
	}
	if q.Delayed > 0 {
		w.report(Finding{
			Cause: CauseDelayed, Queue: name, Fixes: []Fix{{"See when they are due", look}},
			Text: fmt.Sprintf("%s has %s published with a delay that has not passed.", name, phrase.Count(q.Delayed, "message")),
		})
	}
	if q.Blocked > 0 {
		w.report(Finding{
			Cause: CauseGroup, Queue: name, Fixes: []Fix{w.findGroupHead(name)},
			Text: fmt.Sprintf("%s has %s waiting until an earlier one of the same group is paid for.", name, phrase.Count(q.Blocked, "message")),
		})
	}
}

func (w *walk) findGroupHead(name string) Fix {
	return Fix{"Find the first message of the group, and ask why with its --id", phrase.Command("peek", name, "--lent")}
}

func retryRules(c queue.Config) string {
	attempts := "no limit on attempts"
	if c.MaxAttempts > 0 {
		attempts = "a dead letter after " + phrase.Count(c.MaxAttempts, "attempt")
	}
	if c.Backoff <= 0 {
		return " (" + attempts + ")"
	}
	return fmt.Sprintf(" (backoff from %s to %s, %s)", units.FormatDuration(c.Backoff), units.FormatDuration(c.MaxBackoff), attempts)
}

func (w *walk) checkDisk(name string) {
	if w.stats.DiskFull && !w.stats.Queues[name].Config.Memory {
		w.report(Finding{
			Cause: CauseDiskFull, Stuck: true, Queue: name,
			Text:  "The engine's disk is nearly full, so publishes are refused. Consuming goes on, and publishing resumes once there is space.",
			Fixes: []Fix{{"Free space on that disk, or drain the queues with the most bytes", "qengine stats"}},
		})
	}
}
