package core_test

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/queuegraph/qengine/credit"
	"github.com/queuegraph/qengine/deadletter"
	"github.com/queuegraph/qengine/queue"
)

// A view is all that a user can see of a core or of the model, as lines of text.
type view struct{ strings.Builder }

type sighting struct {
	body, address, returnAddress, reason, lentTo, lentBy string
	state                                                queue.State
	attempts                                             int
	due, expires                                         time.Duration
}

func (v *view) message(s sighting) {
	switch s.state {
	case queue.Lent:
		s.due, s.attempts = 0, 0 // a delivery shows the attempts
	case queue.Ready, queue.Blocked, queue.Parked:
		s.due = 0
	default:
	}
	fmt.Fprintf(v, "  %s %s %s via=%s to=%s return=%s reason=%s attempts=%d due=%s expires=%s\n",
		s.body, s.state, s.lentTo, s.lentBy, s.address, s.returnAddress, s.reason, s.attempts, s.due, s.expires)
}

func (v *view) queue(name string, waiting int64, history []string) {
	fmt.Fprintf(v, "queue %s: history %v, %d publishes wait\n", name, history, waiting)
}

func (v *view) account(name string, a credit.Account) { fmt.Fprintf(v, "%s %v\n", name, a) }
func (v *view) totals(t credit.Totals) string         { return v.String() + fmt.Sprintf("%+v", t) }

func sinceEpoch(t time.Time) time.Duration {
	if t.IsZero() {
		return 0
	}
	return t.Sub(epoch)
}

// label is a body without its padding.
func label(body []byte) string { return strings.TrimRight(string(body), " ") }

func (r *rig) view() string {
	var v view
	stats := r.Stats()
	for _, name := range sortedKeys(stats.Queues) {
		var history []string
		for _, e := range r.peek(name, queue.PeekOptions{History: true}) {
			history = append(history, label(e.Body))
		}
		v.queue(name, stats.Queues[name].WaitingPublishes, history)
		for _, e := range r.peek(name, queue.PeekOptions{Lent: true}) {
			v.message(sighting{
				label(e.Body), e.Address, e.ReturnAddress, e.Headers.Get(deadletter.HeaderReason), append(e.LentTo, e.Reason)[0], append([]string{""}, e.Owed...)[len(e.Owed)],
				e.State, e.Attempts, sinceEpoch(e.Due), sinceEpoch(e.Expires),
			})
		}
	}
	for _, name := range sortedKeys(stats.Selectors) {
		if s := stats.Selectors[name]; s.Operation != "copy" {
			v.account(name, s.Account)
		}
	}
	return v.totals(stats.Totals)
}

func (w *world) view() string {
	var v view
	for _, name := range slices.Sorted(slices.Values(w.queueNames())) {
		id := w.queueNamed(name)
		v.queue(name, int64(len(w.queues[id].line)), w.queues[id].history)
		for _, p := range w.contents(id) {
			s := sighting{p.body, p.address, p.returnAddress, string(p.reason), "", "", p.state, p.attempts, p.due, p.expires}
			if p.via != nobody {
				s.lentBy = w.selectors[p.via].Name
			}
			switch next := slices.Index(p.stops, *p.stop) + 1; {
			case next < len(p.stops):
				s.state, s.lentTo = queue.Lent, w.selectors[p.stops[next].via].Name
			case p.state == queue.Lent:
				s.lentTo = w.selectors[p.hand.consumer].Name
			case p.state == queue.Parked:
				s.lentTo = string(p.raised)
			case p.state == queue.Ready && w.blocked(p.refMessage):
				s.state = queue.Blocked
			}
			v.message(s)
		}
	}
	ids := w.selectorsWhere(func(s *refSelector) bool { return s.Copy == "" })
	slices.SortFunc(ids, func(a, b int) int { return strings.Compare(w.selectors[a].Name, w.selectors[b].Name) })
	for _, id := range ids {
		s := &w.selectors[id]
		v.account(s.Name, credit.Account{Window: s.window, Lent: s.lent, Paid: s.paid, Returned: s.returned, Outstanding: int64(len(w.loans(id)))})
	}
	return v.totals(credit.Totals{Accepted: w.accepted, Copied: w.copied, Held: int64(len(w.messages)), Processed: w.processed, Discarded: w.discarded})
}

func (w *world) queueNames() (names []string) {
	for _, q := range w.queues {
		if !q.deleted {
			names = append(names, q.name)
		}
	}
	return names
}

// fingerprint tells worlds apart, whatever the order in which they came about.
func (w *world) fingerprint() string {
	lines := []string{w.view()}
	for id := range w.queues {
		for _, p := range w.contents(id) {
			lines = append(lines, fmt.Sprint(id, p.body, p.envelope, p.isCopy, p.confirmed, p.suspect, p.spared, p.lapsed, p.hand, p.deadline, p.accompanied))
		}
	}
	for _, s := range w.selectors {
		lines = append(lines, s.absentUntil.String())
	}
	for _, c := range w.copies {
		lines = append(lines, fmt.Sprint(c.body, c.to, c.stops[0].envelope))
	}
	return strings.Join(lines, "\n")
}

// hasTwins reports whether a message and its copy have both come into one queue
// since the given arrival, so alike that no view tells which came first.
func (w *world) hasTwins(since int) bool {
	seen := map[string]bool{}
	for _, m := range w.messages {
		for _, at := range m.stops {
			if key := fmt.Sprint(m.body, at.queue, at.via, at.reason); at.arrival > since {
				if seen[key] {
					return true
				}
				seen[key] = true
			}
		}
	}
	return false
}

// A handout is a delivery that the core has made.
type handout struct {
	receipt
	body    string
	attempt int
}

// A search looks for an order of the model's moves that makes the core's deliveries and ends in the core's view.
type search struct {
	want    string
	seen    map[string]bool
	closest string // the first state of rest that was found
}

// mostStates bounds a search.
const mostStates = 5000

func (s *search) explain(w *world, handouts []handout) *world {
	moves := w.moves()
	if len(moves) == 0 {
		got := w.view()
		if got == s.want && len(handouts) == 0 {
			return w
		}
		if s.closest == "" {
			s.closest = fmt.Sprintf("%s\nwithout the deliveries %v", got, handouts)
		}
		return nil
	}
	if len(moves) > 1 {
		key := w.fingerprint()
		if s.seen[key] || len(s.seen) >= mostStates {
			return nil
		}
		s.seen[key] = true
	}
	for _, mv := range moves {
		next, rest := w.clone(), handouts
		var m *refMessage
		if mv.message != nobody {
			m = next.messages[mv.message]
		}
		if mv.consumer != nil {
			i := slices.IndexFunc(handouts, func(h handout) bool { return h.consumer == *mv.consumer })
			if i < 0 || handouts[i].body != m.body || handouts[i].attempt != m.last().attempts+1 {
				if s.closest == "" && len(moves) == 1 {
					s.closest = fmt.Sprintf("%s\nand then %s gets %s", w.view(), w.selectors[*mv.consumer].Name, m.body)
				}
				continue
			}
			m.hand, rest = handouts[i].receipt, slices.Delete(slices.Clone(handouts), i, i+1)
		}
		mv.apply(next, m)
		if found := s.explain(next, rest); found != nil {
			return found
		}
	}
	return nil
}
