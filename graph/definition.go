// Package graph describes an engine's queues and selectors as a whole: as they
// are declared, and as they stand at one moment.
//
// It holds values and rules only: nothing in it blocks or is stored until it is
// given to an engine or a client. Results are copies, which the caller owns.
package graph

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

// A Definition is a set of queues and selectors, as a graph file declares them.
type Definition struct {
	Queues    map[string]queue.Config `json:"queues"`
	Selectors []selector.Config       `json:"selectors"`
	// Annex is stored with the graph, atomically, and never read by the engine.
	// The daemon keeps its bridges and users there. It is at most 4 MiB. Applying
	// a definition without one keeps the stored one, so no program drops them by accident.
	Annex []byte `json:"annex,omitempty"`
}

// Check reports every mistake that shows without an engine. A selector may
// name a queue that d does not declare, since the engine may have it.
func (d *Definition) Check() error {
	var errs []error
	for _, name := range slices.Sorted(maps.Keys(d.Queues)) {
		if err := d.Queues[name].Check(name); err != nil {
			errs = append(errs, fmt.Errorf("queue %.60q: %w", name, err))
		}
	}
	names := map[string]bool{}
	from := map[string][]selector.Config{}
	for _, s := range d.Selectors {
		err := s.Check()
		if names[s.Name] && s.Name != "" {
			err = errors.Join(err, queue.ErrInvalid.Withf("the name is used twice: give each selector its own"))
		}
		for _, other := range from[s.From] {
			if s.When == "" {
				break
			}
			if other.When == s.When {
				err = errors.Join(err, queue.ErrConflict.Withf("%s already has the %s selector %q: keep one", s.From, s.When, other.Name))
			}
		}
		if names[s.Name] = true; err != nil {
			errs = append(errs, fmt.Errorf("selector %.60q: %w", s.Name, err))
			continue
		}
		from[s.From] = append(from[s.From], s)
	}
	errs = append(errs, selector.CheckCycles(slices.Sorted(maps.Keys(from)), func(name string) []selector.Config { return from[name] }))
	return errors.Join(errs...)
}

// ApplyOptions changes how a Definition is applied.
type ApplyOptions struct {
	// DryRun reports the changes and makes none.
	DryRun bool `json:"dry_run,omitempty"`
}

// Changes is the difference that applying a Definition makes.
type Changes struct {
	Queues    Difference `json:"queues"`
	Selectors Difference `json:"selectors"`
	// Warnings has a sentence for each dropped queue that was kept for its messages.
	Warnings []string `json:"warnings,omitempty"`
}

// A Difference lists names by what happens to them.
type Difference struct {
	Created []string `json:"created,omitempty"`
	Updated []string `json:"updated,omitempty"`
	Removed []string `json:"removed,omitempty"`
}
