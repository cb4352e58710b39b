package graph

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"github.com/queuegraph/qengine/internal/suggest"
	"github.com/queuegraph/qengine/queue"
)

// A Cause is the kind of thing that messages wait for.
type Cause string

// The causes.
const (
	CauseNoConsumer     Cause = "no-consumer"     // nothing takes from the queue, or its named consumer is away
	CauseSlowConsumer   Cause = "slow-consumer"   // all its credit is in hand, or one delivery has been for long
	CauseSilentConsumer Cause = "silent-consumer" // it has deliveries in hand, and neither fetches nor settles
	CausePaused         Cause = "paused"          // a selector or consumer is paused
	CauseNoCredit       Cause = "no-credit"       // its window is 0
	CauseTargetFull     Cause = "target-full"     // the queue that it leads to has no room
	CauseTargetMissing  Cause = "target-missing"  // the queue that it leads to does not exist
	CauseRing           Cause = "ring"            // full queues wait for room in each other
	CauseNoMatch        Cause = "no-match"        // no selector matches what waits
	CauseFilterFails    Cause = "filter-fails"    // a filter fails on messages, and so does not match them
	CauseRetrying       Cause = "retrying"        // messages wait out their backoff
	CauseDelayed        Cause = "delayed"         // messages wait for their not-before time
	CauseGroup          Cause = "group"           // messages wait for an earlier one of their group
	CauseParked         Cause = "parked"          // exceptions wait for room in their target
	CauseDeadLetters    Cause = "dead-letters"    // exceptions lie in a queue that nothing reads
	CausePeer           Cause = "peer"            // a WS-RM peer or a bridge reports trouble
	CauseDiskFull       Cause = "disk-full"       // publishes are refused
	CauseHidden         Cause = "hidden"          // the way leads to a queue that the caller has no right on
	CauseFlowing        Cause = "flowing"         // nothing: the messages are on their way
)

// An Explanation says why a queue's messages, or one message, are where they
// are. Its sentences are for people and may change: programs use Cause and
// Path. They can quote users' text, and are not escaped for any medium.
type Explanation struct {
	Queue   string `json:"queue"`
	Summary string `json:"summary"`
	// Findings has those that are Stuck first. It is empty when nothing waits.
	Findings []Finding `json:"findings"`
	// Omitted counts the findings beyond the 20 that an explanation holds.
	Omitted int `json:"omitted,omitempty"`
	// Message is set when one message was asked about, and found.
	Message *Whereabouts `json:"message,omitempty"`
}

// A Finding is one bottleneck, with the way to it.
type Finding struct {
	Cause Cause `json:"cause"`
	// Stuck is true when the wait will not end by itself.
	Stuck bool `json:"stuck"`
	// Path leads downstream from the queue that was asked about to Queue.
	Path []Hop `json:"path"`
	// Queue is where the bottleneck is. Selector or Producer is set when one of the queue's edges is to blame.
	Queue    string `json:"queue"`
	Selector string `json:"selector,omitempty"`
	Producer string `json:"producer,omitempty"`
	Text     string `json:"text"`
	Fixes    []Fix  `json:"fixes,omitempty"`
}

// A Hop is one step of the way from a queue to its bottleneck.
type Hop struct {
	From string `json:"from"`
	// Selector is empty on the way of an exception to the engine's own dead-letter queue.
	Selector string `json:"selector,omitempty"`
	To       string `json:"to"`
	Text     string `json:"text"`
}

// A Fix is something to do about a finding.
type Fix struct {
	Text string `json:"text"`
	// Command, if there is one, is quoted for a POSIX shell.
	Command string `json:"command,omitempty"`
}

const mostFindings = 20

// Why follows the named queue's debts downstream, and says what its messages
// wait for. For an unknown name it returns [queue.ErrNoQueue], with the nearest known ones.
func (s *Stats) Why(name string) (Explanation, error) {
	if _, known := s.Queues[name]; !known {
		return Explanation{}, queue.ErrNoQueue.Withf("there is no queue %.255q%s", name, suggest.Hint(name, maps.Keys(s.Queues)))
	}
	w := newWalk(s, name)
	w.checkDisk(name)
	w.visit(name)
	w.checkInflow(name)
	return w.explanation(name, w.summary(name)), nil
}

// Bottlenecks returns the findings of the whole graph, each once: those that
// are Stuck first, and then by the backlog behind them. None is [CauseFlowing].
// A path starts as far upstream as the debt does.
func (s *Stats) Bottlenecks() []Finding {
	names := slices.Sorted(maps.Keys(s.Queues))
	w := newWalk(s, "")
	w.checkDisk("")
	fed := map[string]bool{}
	for _, sel := range s.Selectors {
		fed[sel.Target] = fed[sel.Target] || sel.Outstanding > 0 || len(sel.WaitsForRoom) > 0
	}
	for _, downstream := range []bool{false, true} {
		for _, name := range names {
			if fed[name] == downstream {
				w.visit(name)
			}
		}
	}
	w.checkProducers(func(ProducerStats) bool { return true })
	backlog := func(f Finding) int64 {
		if len(f.Path) > 0 {
			f.Queue = f.Path[0].From
		}
		return s.Queues[f.Queue].Waiting + s.Queues[f.Queue].Outstanding
	}
	rest := w.findings
	if s.DiskFull {
		rest = rest[1:] // that finding stays first
	}
	slices.SortStableFunc(rest, func(a, b Finding) int { return cmp.Compare(backlog(b), backlog(a)) })
	return slices.DeleteFunc(w.stuckFirst(), func(f Finding) bool { return f.Cause == CauseFlowing })
}

func (w *walk) explanation(name, summary string) Explanation {
	findings := w.stuckFirst()
	kept := min(len(findings), mostFindings)
	return Explanation{Queue: name, Summary: summary, Findings: findings[:kept], Omitted: len(findings) - kept}
}

func (w *walk) stuckFirst() []Finding {
	rank := func(f Finding) int {
		switch {
		case f.Stuck:
			return 0
		case f.Cause == CauseFlowing:
			return 2
		}
		return 1
	}
	slices.SortStableFunc(w.findings, func(a, b Finding) int { return cmp.Compare(rank(a), rank(b)) })
	return w.findings
}

// String returns the summary, and the way to each finding, as plain sentences.
func (e Explanation) String() string {
	sentences, said := []string{e.Summary}, map[Hop]bool{}
	for _, f := range e.Findings {
		for _, hop := range f.Path {
			if !said[hop] {
				said[hop], sentences = true, append(sentences, hop.Text)
			}
		}
		sentences = append(sentences, f.Text)
	}
	return strings.Join(sentences, " ")
}
