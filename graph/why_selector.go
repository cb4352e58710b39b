package graph

import (
	"cmp"
	"fmt"
	"strconv"
	"time"

	"github.com/queuegraph/qengine/credit"
	"github.com/queuegraph/qengine/internal/phrase"
)

// patience is how long a consumer may keep a delivery, or say nothing, before that is worth a finding.
const patience = 10 * time.Second

func (o *outlet) trouble() string {
	if o.Consumer == nil {
		return ""
	}
	return o.Consumer.Status.Trouble
}

// heldUp reports whether a selector between queues could not take a message now.
func (o *outlet) heldUp() bool {
	return o.Paused || o.Credit == 0 || o.TargetMissing || len(o.WaitsForRoom) > 0
}

// subject names an outlet at the start of a sentence.
func (w *walk) subject(o outlet) string {
	switch {
	case o.Consumer != nil:
		return fmt.Sprintf("%s consumer %s%s", w.whose(o.From), o.name, peerOf(o.Consumer.Status, "to"))
	case o.When != "":
		return fmt.Sprintf("%s %s selector %s", w.whose(o.From), o.When, o.name)
	}
	return fmt.Sprintf("%s selector %s", w.whose(o.From), o.name)
}

func (w *walk) blame(o outlet, cause Cause, stuck bool, predicate string, fixes ...Fix) {
	w.report(Finding{Cause: cause, Stuck: stuck, Queue: o.From, Selector: o.name, Text: w.subject(o) + " " + predicate, Fixes: fixes})
}

// judge says what keeps an outlet from taking more, and follows what it has lent.
func (w *walk) judge(o outlet) {
	if w.judged[o.name] {
		return
	}
	w.judged[o.name] = true
	stopped := w.checkStopped(o)
	switch {
	case o.Consumer != nil:
		if !stopped || o.Outstanding > 0 && o.Consumer.Attached && o.trouble() == "" {
			w.judgeConsumer(o)
		}
	case len(o.WaitsForRoom) > 0:
		for _, full := range o.WaitsForRoom {
			w.waitForRoom(Hop{o.From, o.name, full, fmt.Sprintf("%s waits for room in %s.", w.subject(o), full)})
		}
	case o.Outstanding > 0:
		w.follow(Hop{o.From, o.name, o.Target, fmt.Sprintf("%s has lent %s to %s.", w.subject(o), o.spent(), o.Target)})
	case !stopped:
		w.blame(o, CauseFlowing, false, "has credit, and is moving messages to "+o.Target+".")
	}
}

// checkStopped reports what makes an outlet take nothing at all.
func (w *walk) checkStopped(o outlet) bool {
	found := len(w.findings)
	if o.Paused {
		w.blame(o, CausePaused, true, "is paused.", Fix{"Resume it", phrase.Command("selector resume", o.name)})
	}
	switch {
	case o.trouble() != "":
		// An adapter lowers its own window to match its peer, so its credit is not the operator's to raise.
		w.blame(o, CausePeer, true, "is held up: "+phrase.Sentence(o.trouble()), peerFixes(o.Consumer.Status)...)
	case o.TargetMissing:
		w.blame(o, CauseTargetMissing, true, "leads to "+o.Target+", which does not exist now.", Fix{"Declare it", phrase.Command("queue declare", o.Target)})
	case o.Consumer != nil && !o.Consumer.Attached:
		w.reportAway(o)
	case o.takes() && o.Window == 0:
		window := credit.Default
		if o.Consumer != nil {
			window = credit.DefaultConsumer
		}
		w.blame(o, CauseNoCredit, true, "has a credit of 0, so it is lent nothing.", Fix{"Give it credit", phrase.Command("selector credit", o.name, strconv.Itoa(window))})
	}
	return len(w.findings) > found
}

func (w *walk) reportAway(o outlet) {
	predicate := "is not attached"
	if !o.Consumer.LastSeen.IsZero() {
		predicate += ", and was last seen " + w.since(o.Consumer.LastSeen) + " ago"
	}
	if !o.Consumer.Named {
		w.blame(o, CauseNoConsumer, false, predicate+". It is dropped unless it comes back within its lease.", dropConsumer(o))
		return
	}
	attach := []string{"--name", o.name}
	if o.Match != "" {
		attach = append(attach, "--match", o.Match)
	}
	if o.Filter != "" {
		attach = append(attach, "--filter", o.Filter)
	}
	w.blame(o, CauseNoConsumer, true, predicate+".",
		Fix{"Start its program again, or attach in its place", phrase.Command("sub", o.From, attach...)},
		Fix{"If it is gone for good, delete it", phrase.Command("selector delete", o.name)})
}

func dropConsumer(o outlet) Fix {
	return Fix{"If it is dead, take its deliveries back now", phrase.Command("selector delete", o.name)}
}

func (w *walk) judgeConsumer(o outlet) {
	if o.Outstanding == 0 {
		w.blame(o, CauseFlowing, false, "has credit, and is taking messages.")
		return
	}
	c := o.Consumer
	holds := "has " + phrase.Number(o.Outstanding) + " " + phrase.Choose(o.Outstanding, "delivery", "deliveries") + " in hand"
	if o.Credit == 0 {
		holds += ", which is all its credit"
	}
	if !c.OldestDelivery.IsZero() {
		holds += ", " + phrase.Choose(o.Outstanding, "for ", "the oldest for ") + w.since(c.OldestDelivery)
	}
	look := Fix{"See what it has in hand", phrase.Command("peek", o.From, "--lent")}
	// One that has only just been lent something had nothing to say before.
	silent := w.longAgo(c.LastSeen) && w.longAgo(cmp.Or(c.OldestDelivery, c.LastSeen))
	switch {
	case silent:
		w.blame(o, CauseSilentConsumer, true, holds+". It has been silent for "+w.since(c.LastSeen)+".", look, dropConsumer(o))
	case o.Credit == 0 && w.stats.Queues[o.From].Ready > 0:
		fixes := []Fix{{Text: "Make it faster, or start more consumers on " + o.From}}
		if o.Window > 0 && o.Window < credit.Max {
			more := strconv.Itoa(min(2*o.Window, credit.Max))
			fixes = append(fixes, Fix{"If it can work on more at once, raise its credit", phrase.Command("selector credit", o.name, more)})
		}
		w.blame(o, CauseSlowConsumer, false, holds+". It sets the pace.", fixes...)
	case w.longAgo(c.OldestDelivery):
		w.blame(o, CauseSlowConsumer, false, holds+".", look)
	default:
		w.blame(o, CauseFlowing, false, holds+".")
	}
}

// checkFilter reports a filter that has failed on messages. It is stuck when nothing else takes them.
func (w *walk) checkFilter(o outlet, stuck bool) {
	key := o.name + " filter"
	if o.FilterErrors == 0 || w.judged[key] {
		return
	}
	w.judged[key] = true
	w.blameFilter(o, stuck, "has failed "+phrase.Count(o.FilterErrors, "time")+", and a failure is no match. The latest: "+o.FilterError)
}

func (w *walk) blameFilter(o outlet, stuck bool, failure string) {
	fix := Fix{Text: "Correct the filter in the consumer's program"}
	if o.Consumer == nil {
		fix = Fix{"Correct the filter", phrase.Command("selector update", o.name, "--filter", "EXPRESSION")}
	}
	w.blame(o, CauseFilterFails, stuck, "has the filter `"+o.Filter+"`, which "+phrase.Sentence(failure), fix)
}

func (o *outlet) spent() string {
	switch {
	case o.Credit > 0:
		return phrase.Number(o.Outstanding) + " of its " + phrase.Count(o.Window, "credit")
	case o.Outstanding > int64(o.Window):
		return phrase.Count(o.Outstanding, "message") + ", more than its credit of " + phrase.Number(o.Window) + ","
	case o.Window == 1:
		return "its 1 credit"
	}
	return "all " + phrase.Count(o.Window, "credit")
}

func (w *walk) since(t time.Time) string { return phrase.Duration(w.stats.Time.Sub(t)) }
func (w *walk) longAgo(t time.Time) bool { return !t.IsZero() && w.stats.Time.Sub(t) >= patience }

func peerOf(status EdgeStatus, direction string) string {
	kind := map[string]string{"wsrm": "WS-RM", "nats": "NATS"}[status.Kind]
	if kind = cmp.Or(kind, status.Kind); kind == "" || status.Peer == "" {
		return ""
	}
	return fmt.Sprintf(" (%s %s %s)", kind, direction, status.Peer)
}

func peerFixes(status EdgeStatus) []Fix {
	return []Fix{{Text: "Look at " + cmp.Or(status.Peer, "the far end") + ": messages flow again by themselves once it takes them"}}
}
