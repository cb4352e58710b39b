package engine

import (
	"context"

	"github.com/queuegraph/qengine/internal/core"
)

// A command is work for the routing goroutine.
type command interface {
	run(d *driver)
	// abort answers the command, unless that has happened, when the engine cannot.
	abort(err error)
}

// A call is a command that is answered once the commit after it is durable.
// Reads are calls too, so nobody sees what a crash could undo.
type call struct {
	f        func(*core.Core) error
	err      error
	answered bool
	done     chan struct{}
}

func (c *call) run(d *driver) {
	d.calls = append(d.calls, c)
	c.err = c.f(d.core)
}

func (c *call) answer() {
	if !c.answered {
		c.answered = true
		close(c.done)
	}
}

func (c *call) abort(err error) {
	if !c.answered {
		c.err = err
		c.answer()
	}
}

// A notice is a command that nobody waits for.
type notice func(*core.Core)

func (n notice) run(d *driver) { n(d.core) }
func (notice) abort(error)     {}

func (e *Engine) do(ctx context.Context, f func(*core.Core) error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	c := &call{f: f, done: make(chan struct{})}
	if err := e.intake.add(c); err != nil {
		return err
	}
	select {
	case <-c.done:
		return c.err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// doUncancelled is for a call whose result must not be lost, such as a new consumer.
func (e *Engine) doUncancelled(f func(*core.Core) error) error { return e.do(context.Background(), f) }

func ask[T any](ctx context.Context, e *Engine, f func(*core.Core) (T, error)) (T, error) {
	var result, none T
	if err := e.do(ctx, func(c *core.Core) (err error) {
		result, err = f(c)
		return err
	}); err != nil {
		return none, err
	}
	return result, nil
}

// inSlices repeats a call until it reports that it is done, so that other calls get in between.
func (e *Engine) inSlices(ctx context.Context, slice func(*core.Core) (done bool, err error)) error {
	for {
		if done, err := ask(ctx, e, slice); done || err != nil {
			return err
		}
	}
}
