package engine

import (
	"bytes"
	"context"
	"maps"
	"slices"

	"github.com/queuegraph/qengine/credit"
	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/core"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

// DeclareQueue creates a queue, or replaces the settings of an existing one.
// A lowered limit removes no message.
func (e *Engine) DeclareQueue(ctx context.Context, name string, config queue.Config) error {
	return e.do(ctx, func(c *core.Core) error { return c.DeclareQueue(name, config) })
}

// Queue returns a queue's settings as they were declared.
func (e *Engine) Queue(ctx context.Context, name string) (queue.Config, error) {
	return ask(ctx, e, func(c *core.Core) (queue.Config, error) { return c.Queue(name) })
}

// DeleteQueue deletes a queue and the selectors from and into it, so loans go
// home. If it has messages of its own it returns ErrNotEmpty, unless options
// say what becomes of them. A large backlog then leaves in the background.
func (e *Engine) DeleteQueue(ctx context.Context, name string, options queue.DeleteOptions) error {
	return e.do(ctx, func(c *core.Core) error { return c.DeleteQueue(name, options) })
}

// DeclareSelector creates a selector, or replaces the one of that name. That
// recalls nothing, unless its source or target changes.
func (e *Engine) DeclareSelector(ctx context.Context, config selector.Config) error {
	if err := config.Check(); err != nil {
		return err
	}
	return e.do(ctx, func(c *core.Core) error { return c.DeclareSelector(config) })
}

// Selector returns a selector as it was declared. That of a consumer has no target.
func (e *Engine) Selector(ctx context.Context, name string) (selector.Config, error) {
	return ask(ctx, e, func(c *core.Core) (selector.Config, error) { return c.Selector(name) })
}

// DeleteSelector deletes a selector or consumer. Its unpaid messages return to
// its queue from wherever they wait. One in a consumer's hand further down
// returns unless that consumer acks or rejects it.
func (e *Engine) DeleteSelector(ctx context.Context, name string) error {
	return e.do(ctx, func(c *core.Core) error { return c.DeleteSelector(name) })
}

// SetCredit changes the window of a selector or consumer. Here 0 means none. It recalls nothing.
func (e *Engine) SetCredit(ctx context.Context, name string, window int) error {
	if window < 0 || window > credit.Max {
		return ErrInvalid.Withf("credit %d is not valid: use 0 to 65,536", window)
	}
	return e.do(ctx, func(c *core.Core) error { return c.SetCredit(name, window) })
}

// SetPaused pauses or resumes a selector or consumer. Messages that a paused
// MOVE or BOUNCE matches wait for it. A paused COPY does not fire.
func (e *Engine) SetPaused(ctx context.Context, name string, paused bool) error {
	return e.do(ctx, func(c *core.Core) error { return c.SetPaused(name, paused) })
}

// Apply creates and updates what d declares, and removes what an earlier Apply
// declared and d does not, all or nothing. It never deletes messages: a dropped
// queue that holds some is kept, with a warning.
func (e *Engine) Apply(ctx context.Context, d graph.Definition, options graph.ApplyOptions) (graph.Changes, error) {
	if err := d.Check(); err != nil {
		return graph.Changes{}, err
	}
	d = graph.Definition{Queues: maps.Clone(d.Queues), Selectors: slices.Clone(d.Selectors), Annex: bytes.Clone(d.Annex)}
	return ask(ctx, e, func(c *core.Core) (graph.Changes, error) { return c.Apply(d, options) })
}

// Graph returns every queue and every selector between queues, however they
// were declared, with the annex of the last Apply. The caller owns the result.
func (e *Engine) Graph(ctx context.Context) (graph.Definition, error) {
	return ask(ctx, e, func(c *core.Core) (graph.Definition, error) { return c.Graph(), nil })
}

// GraphVersion returns a number that rises whenever a queue, or a selector
// between queues, is declared or deleted. It does not block, and starts afresh at each Open.
func (e *Engine) GraphVersion() uint64 { return e.driver.graphVersion.Load() }
