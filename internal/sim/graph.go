package sim

import (
	"encoding/json"
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/queuegraph/qengine/credit"
	"github.com/queuegraph/qengine/deadletter"
	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/core"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

const (
	dedupeWindow = 20 * time.Second
	// copyFilter keeps copies to the messages that ask for them, so that the others must exist exactly once.
	copyFilter = `headers.copy == "yes"`
)

func (w *world) buildGraph() {
	for _, name := range w.names {
		w.declareQueue(name)
	}
	if w.tight && w.oneIn(3) {
		w.declareQueue(queue.DeadLetter)
	}
	for range 1 + w.IntN(2*len(w.names)) {
		w.declareSelector()
	}
}

func (w *world) changeGraph() {
	switch n := w.IntN(20); {
	case n < 6:
		w.declareSelector()
	case n < 10:
		name := w.someSelector()
		if w.stats.Selectors[name].Outstanding > 0 {
			w.note("recall")
		}
		w.trace("delete selector %s: %v", name, w.core.DeleteSelector(name))
	case n < 12:
		name, window := w.someSelector(), w.IntN(6)
		w.trace("credit of %s is %d: %v", name, window, w.core.SetCredit(name, window))
	case n < 14:
		name, paused := w.someSelector(), w.oneIn(2)
		w.trace("%s is paused: %t: %v", name, paused, w.core.SetPaused(name, paused))
	case n < 17:
		w.declareQueue(w.someQueue())
	case n < 19:
		w.deleteQueue()
	default:
		w.apply()
	}
}

// someQueue returns a name that may or may not be in use.
func (w *world) someQueue() string {
	if w.oneIn(12) {
		return queue.DeadLetter
	}
	return pick(w, w.names...)
}

func (w *world) someSelector() string {
	return pick(w, append(slices.Sorted(maps.Keys(w.stats.Selectors)), "none")...)
}

func (w *world) queueConfig(name string) queue.Config {
	config := queue.Config{
		History: pick[int64](w, 0, 0, 3), MaxAttempts: pick(w, 0, 1, 2, 3, queue.Off), DedupeWindow: dedupeWindow,
		Backoff: pick(w, queue.Off, 20*time.Millisecond, time.Second), AckWait: pick(w, time.Second, 10*time.Second, time.Hour),
	}
	if w.tight {
		config.Limit, config.LimitBytes = pick[int64](w, 0, 1, 2, 4, 10), pick[int64](w, 0, 0, 0, 100, 8000)
	}
	if name == queue.DeadLetter {
		return config
	}
	config.Unmatched = pick(w, "", "", queue.Hold, queue.Hold, queue.Reject)
	config.Memory = w.memory && w.oneIn(3)
	if old, exists := w.stats.Queues[name]; exists {
		config.Memory = old.Config.Memory
	}
	config.SelfDestruct = w.selfDestruct && w.oneIn(2)
	config.Mailbox = w.byAddress && w.oneIn(3)
	if w.drops {
		switch w.IntN(6) {
		case 0:
			config.Unmatched = queue.Discard
		case 1:
			config.Topic, config.Unmatched = true, ""
		case 2:
			config.TTL = 5 * time.Second
		}
	}
	return config
}

func (w *world) declareQueue(name string) {
	config := w.queueConfig(name)
	w.trace("queue %s %s: %v", name, described{config}, w.core.DeclareQueue(name, config))
}

func (w *world) deleteQueue() {
	var options queue.DeleteOptions
	if w.drops && w.oneIn(2) {
		options.Discard = true
	} else if !w.oneIn(3) {
		options.MoveTo = w.someQueue()
	}
	name := pick(w, w.names...)
	w.trace("delete queue %s %+v: %v", name, options, w.core.DeleteQueue(name, options))
}

func (w *world) trigger() (match, filter string) {
	switch w.IntN(8) {
	case 0, 1:
		return pick(w, "*.x", "*.y", "*", "a.>"), ""
	case 2:
		return "", pick(w, `headers.odd == "yes"`, `headers.odd != "yes"`, `body.total > 1`)
	}
	return "", ""
}

func (w *world) selectorConfig() selector.Config {
	from, target := w.someQueue(), w.someQueue()
	// Most lead the same way, so that chains form and few are refused as cycles.
	if from > target && !w.oneIn(4) {
		from, target = target, from
	}
	if w.byAddress && w.oneIn(4) {
		target = selector.ByAddress
	}
	config := selector.Config{Name: "s" + strconv.Itoa(w.IntN(8)), From: from, Paused: w.oneIn(15)}
	if w.copies && w.oneIn(4) {
		config.Copy, config.Filter = target, copyFilter
		return config
	}
	if config.Move = target; w.oneIn(4) {
		config.Move, config.Bounce = "", target
	}
	config.Credit = pick(w, 0, 0, 1, 2, 3, 5, credit.None)
	if w.exceptions && w.oneIn(2) {
		config.When = pick(w, selector.Default, selector.Overflow, selector.DeadLetter)
		return config
	}
	config.Match, config.Filter = w.trigger()
	if w.oneIn(5) {
		config.Pay = selector.PayOnArrival
	}
	return config
}

func (w *world) declareSelector() {
	if config := w.selectorConfig(); config.Check() == nil {
		w.trace("selector %s: %v", described{config}, w.core.DeclareSelector(config))
	}
}

func (w *world) apply() {
	d := graph.Definition{Queues: map[string]queue.Config{}}
	for _, name := range w.names {
		if !w.oneIn(4) {
			d.Queues[name] = w.queueConfig(name)
		}
	}
	for range w.IntN(6) {
		if d.Selectors = append(d.Selectors, w.selectorConfig()); d.Check() != nil {
			d.Selectors = d.Selectors[:len(d.Selectors)-1]
		}
	}
	_, err := w.core.Apply(d, graph.ApplyOptions{})
	w.trace("apply %s: %v", described{d}, err)
}

func (w *world) redriveSome() {
	name := pick(w, queue.DeadLetter, w.someQueue())
	redrive, err := core.NewRedrive(name, deadletter.RedriveOptions{Count: pick[int64](w, 0, 1)})
	w.must(err)
	for done := false; !done; {
		done, err = w.core.Redrive(redrive)
	}
	if redrive.Result.Redriven > 0 {
		w.redriven = true
		w.note("redrive")
	}
	w.trace("redrive %s %+v: %v", name, redrive.Result, err)
}

// described prints as JSON, and costs nothing unless it is printed.
type described struct{ value any }

func (d described) String() string {
	text, err := json.Marshal(d.value)
	if err != nil {
		return err.Error()
	}
	return string(text)
}
