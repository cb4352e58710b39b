package core

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

// Apply makes the graph what d declares, all or nothing. It removes what an
// earlier Apply declared and d does not, but never a message. d has passed its check.
func (c *Core) Apply(d graph.Definition, options graph.ApplyOptions) (graph.Changes, error) {
	a := application{c: c, definition: d, declared: map[string]bool{}, dropped: map[string]bool{}}
	for _, config := range d.Selectors {
		a.declared[config.Name] = true
	}
	changes := a.compare()
	if err := a.check(); err != nil {
		return graph.Changes{}, err
	}
	if !options.DryRun {
		a.carryOut(changes)
	}
	return changes, nil
}

type application struct {
	c          *Core
	definition graph.Definition
	declared   map[string]bool // selectors
	dropped    map[string]bool // queues
}

// removes reports whether an existing selector that d does not declare has to go.
func (a *application) removes(s *selectorState) bool {
	return !a.declared[s.Config.Name] && (s.FromFile || a.dropped[s.Config.From] || a.dropped[s.Config.Target()])
}

func (a *application) compare() (changes graph.Changes) {
	c, d := a.c, a.definition
	for _, name := range slices.Sorted(maps.Keys(d.Queues)) {
		if q := c.queues[name]; q == nil {
			changes.Queues.Created = append(changes.Queues.Created, name)
		} else if q.Declared != d.Queues[name] {
			changes.Queues.Updated = append(changes.Queues.Updated, name)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(c.queues)) {
		q := c.queues[name]
		_, declared := d.Queues[name]
		switch held := q.own() + q.states[processed]; {
		case declared || !q.FromFile:
		case q == c.deadLetter:
			changes.Queues.Updated = append(changes.Queues.Updated, name)
		case held > 0:
			changes.Warnings = append(changes.Warnings, fmt.Sprintf(
				"Queue %s is no longer declared, and was kept for its messages (%d, history included). Delete it when they are not needed.", name, held))
		default:
			a.dropped[name] = true
			changes.Queues.Removed = append(changes.Queues.Removed, name)
		}
	}
	for _, config := range d.Selectors {
		if s := c.selectors[config.Name]; s == nil {
			changes.Selectors.Created = append(changes.Selectors.Created, config.Name)
		} else if s.Config != config {
			changes.Selectors.Updated = append(changes.Selectors.Updated, config.Name)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(c.selectors)) {
		if a.removes(c.selectors[name]) {
			changes.Selectors.Removed = append(changes.Selectors.Removed, name)
		}
	}
	return changes
}

func (a *application) check() error {
	c, d := a.c, a.definition
	var errs []error
	if len(d.Annex) > maxAnnexBytes || len(d.Queues) > maxQueues || len(d.Selectors) > maxSelectors {
		return queue.ErrLimit.Withf("the graph is too large: use at most %d queues, %d selectors and %d bytes of other sections", maxQueues, maxSelectors, maxAnnexBytes)
	}
	for _, name := range slices.Sorted(maps.Keys(d.Queues)) {
		errs = append(errs, c.checkQueue(name, d.Queues[name]))
	}
	exists := func(name string) bool {
		_, declared := d.Queues[name]
		return declared || c.queues[name] != nil && !a.dropped[name]
	}
	stays := func(s *selectorState) bool { return !a.declared[s.Config.Name] && !a.removes(s) }
	from := map[string][]selector.Config{}
	for _, config := range d.Selectors {
		from[config.From] = append(from[config.From], config)
		err := c.checkSelector(config, exists)
		if q := c.queues[config.From]; err == nil && q != nil {
			if rival := q.exceptionSelectors[config.When]; rival != nil && stays(rival) {
				err = errSecondException(config, rival.Config.Name)
			}
		}
		if err != nil {
			errs = append(errs, fmt.Errorf("selector %q: %w", config.Name, err))
		}
	}
	return errors.Join(append(errs, selector.CheckCycles(slices.Sorted(maps.Keys(from)), func(name string) []selector.Config {
		return append(c.selectorsFrom(name, stays), from[name]...)
	}))...)
}

func (a *application) carryOut(changes graph.Changes) {
	c, d := a.c, a.definition
	for _, name := range slices.Sorted(maps.Keys(d.Queues)) {
		c.putQueue(name, d.Queues[name], true)
	}
	if _, declared := d.Queues[queue.DeadLetter]; !declared && c.deadLetter.FromFile {
		c.putQueue(queue.DeadLetter, queue.Config{}, false)
	}
	// A consumer of a dropped queue goes with the queue, which tells it so.
	for _, name := range changes.Selectors.Removed {
		if s := c.selectors[name]; s.consumer == nil {
			c.deleteSelector(s, nil)
		}
	}
	for _, config := range d.Selectors {
		c.putSelector(config, true)
	}
	for _, name := range changes.Queues.Removed {
		c.closeQueue(c.queues[name], disposal{})
	}
	c.selfDestruct()
	if key := []byte{keyAnnex}; len(d.Annex) > 0 && !bytes.Equal(c.durable.get(key), d.Annex) {
		c.durable.set(key, d.Annex)
	}
}

// Graph returns every queue, every selector between queues, and the annex.
func (c *Core) Graph() graph.Definition {
	d := graph.Definition{Queues: make(map[string]queue.Config, len(c.queues)), Selectors: []selector.Config{}}
	if annex := c.durable.get([]byte{keyAnnex}); len(annex) > 0 {
		d.Annex = annex
	}
	for name, q := range c.queues {
		d.Queues[name] = q.Declared
	}
	for _, s := range inOrder(c.lenders) {
		if s.source != nil && s.consumer == nil && !s.Deleted {
			d.Selectors = append(d.Selectors, s.Config)
		}
	}
	return d
}
