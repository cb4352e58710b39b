package engine

import (
	"cmp"
	"context"

	"github.com/queuegraph/qengine/credit"
	"github.com/queuegraph/qengine/deadletter"
	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/core"
	"github.com/queuegraph/qengine/internal/store"
	"github.com/queuegraph/qengine/queue"
)

// Stats describes every queue, selector and producer at one moment. It scans no
// backlog. The caller owns the result.
func (e *Engine) Stats(ctx context.Context) (graph.Stats, error) {
	stats, err := ask(ctx, e, func(c *core.Core) (graph.Stats, error) { return c.Stats(), nil })
	if err == nil {
		stats.Commits = e.driver.releaser.commitStats()
	}
	return stats, err
}

// Peek returns messages of a queue, or of its history, in order, and changes nothing.
func (e *Engine) Peek(ctx context.Context, queueName string, options queue.PeekOptions) (queue.Page, error) {
	peek, err := core.NewPeek(queueName, options)
	if err == nil {
		err = e.inSlices(ctx, func(c *core.Core) (bool, error) { return c.Peek(peek) })
	}
	if err != nil {
		return queue.Page{}, err
	}
	return peek.Page, nil
}

// Redrive sends the dead letters that wait in a queue back to where they
// failed, with their envelopes restored and their attempts and hops reset. Each
// moves atomically. After an error, the result counts those that have moved.
func (e *Engine) Redrive(ctx context.Context, queueName string, options deadletter.RedriveOptions) (deadletter.RedriveResult, error) {
	redrive, err := core.NewRedrive(queueName, options)
	if err != nil {
		return deadletter.RedriveResult{}, err
	}
	err = e.inSlices(context.WithoutCancel(ctx), func(c *core.Core) (bool, error) {
		if err := ctx.Err(); err != nil {
			return true, err
		}
		return c.Redrive(redrive)
	})
	return redrive.Result, err
}

// Audit recounts every message and loan from a snapshot of the store, and
// compares that with the books. It reads the whole backlog, while the engine
// goes on. Books that do not balance are a result, not an error.
func (e *Engine) Audit(ctx context.Context) (credit.Audit, error) {
	d := e.driver
	var durable store.Snapshot
	var volatile *store.Memory
	err := e.doUncancelled(func(c *core.Core) error {
		c.Book()
		d.afterFlush = append(d.afterFlush, func() {
			d.readers.Add(1)
			durable, volatile = d.store.Snapshot(), d.memory.Snapshot()
		})
		return nil
	})
	if volatile != nil {
		defer d.readers.Done()
		defer durable.Close()
	}
	if err != nil {
		return credit.Audit{}, err
	}
	return core.Audit(durable, volatile, func() error { return cmp.Or(ctx.Err(), e.Err()) })
}
