package graph

import (
	"encoding/json"
	"fmt"
	"strings"
	"time"

	"github.com/queuegraph/qengine/deadletter"
	"github.com/queuegraph/qengine/internal/phrase"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

// Whereabouts says where one message is.
type Whereabouts struct {
	ID string `json:"id"`
	// Queue is the last queue that the message has reached, and State its state there.
	Queue string      `json:"queue"`
	State queue.State `json:"state"`
	// Consumer has it in hand, if one does.
	Consumer string `json:"consumer,omitempty"`
	// Owed lists the producer and the selectors that wait to be paid for it, from upstream down.
	Owed     []string `json:"owed,omitempty"`
	Attempts int      `json:"attempts"`
}

// WhyMessage explains one message that a peek found in the named queue: where
// it is, who is owed for it and what it waits for. Of a message that is lent to
// another queue, the entry found there says the most.
func (s *Stats) WhyMessage(name string, entry queue.Entry) Explanation {
	w := newWalk(s, "")
	at := &Whereabouts{ID: entry.ID, Queue: name, State: entry.State, Attempts: entry.Attempts}
	at.Owed = append(append(at.Owed, entry.Owed...), entry.LentTo...)
	for _, lender := range at.Owed {
		switch sel, known := s.Selectors[lender]; {
		case !known: // a producer
		case sel.Consumer != nil:
			at.Queue, at.Consumer = sel.From, lender
		default:
			w.path = append(w.path, Hop{sel.From, lender, sel.Target, fmt.Sprintf("%s lent it from %s to %s.", lender, sel.From, sel.Target)})
			if entry.State == queue.Lent {
				at.Queue = sel.Target
			}
		}
	}
	w.checkMessage(at, &entry)
	e := w.explanation(name, w.messageSummary(at, &entry))
	e.Message = at
	return e
}

func (w *walk) messageSummary(at *Whereabouts, entry *queue.Entry) string {
	place := "is waiting in " + at.Queue
	switch {
	case at.State == queue.Processed:
		place = fmt.Sprintf("was processed %s ago, and is in the history of %s", w.since(entry.Processed), at.Queue)
	case at.Consumer != "":
		place = fmt.Sprintf("is in the hand of %s, a consumer of %s", at.Consumer, at.Queue)
	}
	text := fmt.Sprintf("Message %s %s. It was published %s ago", at.ID, place, w.since(entry.Published))
	if at.Attempts > 0 {
		text += ", and has had " + phrase.Count(at.Attempts, "failed attempt")
	}
	text += "."
	if !entry.Expires.IsZero() && at.State != queue.Processed {
		text += " It expires in " + w.until(entry.Expires) + "."
	}
	if x, raised := deadletter.Of(entry.Message); raised {
		text += " " + phrase.Sentence(strings.TrimSuffix(fmt.Sprintf("It raised the exception %s in %s: %s", x.Reason, x.Queue, x.Detail), ": "))
	}
	if len(at.Owed) == 0 {
		return text + " Nobody is owed for it."
	}
	return text + " Payment for it is owed to " + phrase.List(at.Owed) + "."
}

func (w *walk) checkMessage(at *Whereabouts, entry *queue.Entry) {
	name := at.Queue
	switch entry.State {
	case queue.Lent:
		if at.Consumer != "" {
			w.judge(outlet{at.Consumer, w.stats.Selectors[at.Consumer]})
		} else {
			w.visit(name)
		}
	case queue.Delayed:
		w.report(Finding{Cause: CauseDelayed, Queue: name, Text: "It was published with a delay, and is due in " + w.until(entry.Due) + "."})
	case queue.Retrying:
		w.report(Finding{Cause: CauseRetrying, Queue: name, Text: "Its next attempt is due in " + w.until(entry.Due) + retryRules(w.stats.Queues[name].Config) + "."})
	case queue.Blocked:
		w.report(Finding{
			Cause: CauseGroup, Queue: name, Fixes: []Fix{w.findGroupHead(name)},
			Text: fmt.Sprintf("It waits until the earlier messages of its group %s are paid for.", entry.Group),
		})
	case queue.Parked:
		w.checkParked(name, "It is parked with the exception "+entry.Reason)
	case queue.Ready:
		w.checkTriggers(name, entry)
	}
}

// checkTriggers tries each selector on the message itself, which a queue's figures alone cannot do.
func (w *walk) checkTriggers(name string, entry *queue.Entry) {
	var takers, matching, defaults []outlet
	failures := map[string]error{}
	for _, o := range w.leaving[name] {
		switch {
		case o.When == selector.Default:
			defaults = append(defaults, o)
		case o.ordinary():
			takers = append(takers, o)
			var matches bool
			if matches, failures[o.name] = w.matches(o, entry); matches {
				matching = append(matching, o)
			}
		}
	}
	if len(matching) == 0 {
		matching = defaults
	}
	for _, o := range takers {
		if err := failures[o.name]; err != nil {
			w.blameFilter(o, len(matching) == 0, "fails on this message: "+err.Error())
		}
	}
	switch {
	case len(matching) > 0:
		for _, o := range matching {
			w.judge(o)
		}
	case len(takers) == 0 || w.exceptions[name]:
		w.reportNoTaker(name)
	default:
		w.reportNoMatch(name, "it, with its address "+entry.Address, takers)
	}
}

func (w *walk) matches(o outlet, entry *queue.Entry) (bool, error) {
	trigger, err := selector.NewTrigger(o.Match, o.Filter)
	if err != nil || !trigger.MatchesAddress(entry.Address) {
		return false, err
	}
	if o.Target == selector.ByAddress {
		target := entry.Address
		if o.Operation == selector.Bounce {
			target = deadletter.Bounce(entry.Message).Address
		}
		if _, exists := w.stats.Queues[target]; !exists || target == o.From {
			return false, nil
		}
	}
	return trigger.Passes(candidate{&entry.Message})
}

func (w *walk) until(t time.Time) string { return phrase.Duration(t.Sub(w.stats.Time)) }

// A candidate shows a message to a filter.
type candidate struct{ message *queue.Message }

func (c candidate) Address() string { return c.message.Address }

func (c candidate) Headers() map[string]string {
	headers := make(map[string]string, len(c.message.Headers))
	for name := range c.message.Headers {
		headers[strings.ToLower(name)] = c.message.Headers.Get(name)
	}
	return headers
}

func (c candidate) Body() (any, error) {
	var body any
	err := json.Unmarshal(c.message.Body, &body)
	return body, err
}
