package engine

import (
	"bytes"
	"context"
	"sync"

	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/core"
)

// An attachment is what the carriers of consumers and producers share.
type attachment struct {
	engine  *Engine
	session core.Session
}

func (a *attachment) State(ctx context.Context) (map[string][]byte, error) {
	return ask(ctx, a.engine, func(c *core.Core) (map[string][]byte, error) { return c.State(&a.session) })
}

func (a *attachment) SetStatus(status graph.EdgeStatus) {
	// An engine that has stopped shows no status.
	_ = a.engine.intake.add(notice(func(c *core.Core) { c.SetStatus(&a.session, status) }))
}

// attach runs a call that binds the session to sink.
func (a *attachment) attach(ctx context.Context, sink core.Sink, f func(*core.Core) error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	a.session.Sink = sink
	return a.engine.doUncancelled(func(c *core.Core) error {
		err := f(c)
		if err == nil {
			a.engine.driver.sinks.add(sink)
		}
		return err
	})
}

// close runs a call that ends the session. An engine that was closed has ended it already.
func (a *attachment) close(ctx context.Context, forget bool, f func(*core.Core, *core.Session, bool) error) error {
	err := a.engine.do(ctx, func(c *core.Core) error { return f(c, &a.session, forget) })
	if !forget && ErrClosed.Is(err) {
		<-a.engine.driver.stopped
		return a.engine.driver.failure
	}
	return err
}

// cloneState keeps the difference between an empty value and nil.
func cloneState(state map[string][]byte) map[string][]byte {
	if len(state) == 0 {
		return nil
	}
	clone := make(map[string][]byte, len(state))
	for key, value := range state {
		clone[key] = bytes.Clone(value)
	}
	return clone
}

// A sinkSet is the open sessions, to be told if the engine fails.
type sinkSet struct {
	mu    sync.Mutex
	sinks map[core.Sink]struct{}
}

func (s *sinkSet) add(sink core.Sink) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.sinks == nil {
		s.sinks = map[core.Sink]struct{}{}
	}
	s.sinks[sink] = struct{}{}
}

func (s *sinkSet) remove(sink core.Sink) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.sinks, sink)
}

func (s *sinkSet) endAll(err error) {
	s.mu.Lock()
	sinks := s.sinks
	s.sinks = nil
	s.mu.Unlock()
	for sink := range sinks {
		sink.End(err)
	}
}
