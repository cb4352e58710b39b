package cli

import (
	"fmt"
	"maps"
	"slices"

	"github.com/queuegraph/qengine/credit"
	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/phrase"
	"github.com/queuegraph/qengine/internal/render"
	"github.com/queuegraph/qengine/internal/units"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

// Warnings returns a sentence, with its fix, for each thing in a valid graph
// that is probably not what its author meant.
func Warnings(d graph.Definition, peers []render.Peer) []string {
	r := review{d: d, leaving: map[string][]selector.Config{}, drained: map[string]bool{}, warnings: []string{}}
	for _, s := range d.Selectors {
		r.leaving[s.From] = append(r.leaving[s.From], s)
	}
	for _, peer := range peers {
		r.drained[peer.Queue] = r.drained[peer.Queue] || !peer.Inbound
	}
	for _, name := range slices.Sorted(maps.Keys(d.Queues)) {
		r.queue(name, d.Queues[name])
	}
	for _, s := range d.Selectors {
		r.selector(s)
	}
	return r.warnings
}

type review struct {
	d        graph.Definition
	leaving  map[string][]selector.Config
	drained  map[string]bool // by a bridge or a WS-RM source
	warnings []string
}

func (r *review) warnf(suspect bool, format string, args ...any) {
	if suspect {
		r.warnings = append(r.warnings, fmt.Sprintf(format, args...))
	}
}

func takesAll(s selector.Config) bool {
	return s.When == "" && s.Copy == "" && (s.Match == "" || s.Match == ">") && s.Filter == "" && s.Target() != selector.ByAddress
}

func (r *review) queue(name string, c queue.Config) {
	var copies, takes int
	var catchAll string
	exception := map[selector.When]string{}
	for _, s := range r.leaving[name] {
		switch {
		case s.When != "":
			exception[s.When] = s.Name
		case s.Copy != "":
			copies++
		default:
			takes++
		}
		if takesAll(s) {
			catchAll = s.Name
		}
	}
	fallback := exception[selector.Default]
	r.warnf(copies > 0 && takes == 0 && fallback == "" && !c.Topic && !r.drained[name] && c.Unmatched != queue.Discard && name != queue.DeadLetter,
		"queue %s has only copy selectors and is not a topic, so it fills up unless a consumer takes its messages: add topic: true if the copies are all you want", name)
	r.warnf(fallback != "" && catchAll != "",
		"the default selector %s never fires, since %s matches every message of %s: give %[2]s a match or a filter, or remove %[1]s", fallback, catchAll, name)
	r.warnf(fallback != "" && c.Unmatched != "",
		"unmatched has no effect on queue %s, since its default selector %s takes what nothing matches: remove one", name, fallback)

	settings := c.WithDefaults()
	r.warnf(c.TTL > 0 && c.TTL <= settings.Backoff && settings.MaxAttempts != 1,
		"in queue %s a message expires (ttl %s) before its first retry (backoff %s): lengthen ttl, or shorten backoff", name, units.FormatDuration(c.TTL), units.FormatDuration(settings.Backoff))
	r.warnf(c.MaxBackoff > 0 && c.MaxBackoff < settings.Backoff,
		"queue %s has a max_backoff below its backoff of %s, so every retry waits max_backoff: raise it, or lower backoff", name, units.FormatDuration(settings.Backoff))
	r.warnf(c.MaxAttempts == queue.Off && c.Backoff == queue.Off,
		"queue %s has neither max_attempts nor backoff, so a message that always fails is retried at full speed for ever: set one", name)
	r.warnf(c.LimitBytes > 0 && c.LimitBytes < 1024,
		"queue %s has room for only %s: give limit_bytes a unit, such as %dMiB", name, phrase.Count(c.LimitBytes, "byte"), c.LimitBytes)
}

func (r *review) selector(s selector.Config) {
	from, to := r.d.Queues[s.From], r.d.Queues[s.Target()]
	r.warnf(s.Credit == credit.None, "selector %s has credit 0, so it moves nothing: remove credit for the default of 1024", s.Name)
	r.warnf(s.Paused, "selector %s is paused, and each apply of this file pauses it again: remove paused, and use `qengine selector pause`", s.Name)
	r.warnf(s.Copy == "" && s.PaysOnArrival() && to.Memory && !from.Memory,
		"selector %s hands durable messages over to the memory queue %s for good, so a restart loses them: make %[2]s durable, or lend them with pay: end", s.Name, s.Target())

	for _, earlier := range r.leaving[s.From] {
		if earlier.Name == s.Name {
			break
		}
		alike := s.When == "" && earlier.When == "" && s.Match == earlier.Match && s.Filter == earlier.Filter
		if alike && s.Operation() == earlier.Operation() && s.Target() == earlier.Target() {
			r.warnf(true, "selectors %s and %s do the same thing: remove one", earlier.Name, s.Name)
			break
		}
		if s.When == "" && earlier.When == "" && s.Copy == "" && earlier.Copy == "" && takesAll(s) != takesAll(earlier) {
			all, some := s, earlier
			if takesAll(earlier) {
				all, some = earlier, s
			}
			r.warnf(true, "selector %s matches every message of %s, so it takes turns with %s for the messages meant for that: give %[1]s when: default if it is for the rest", all.Name, s.From, some.Name)
			break
		}
	}
}
