package access

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/queuegraph/qengine/deadletter"
	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

// Engine is what a Guard needs of an engine.
type Engine interface {
	Graph(ctx context.Context) (graph.Definition, error)
	// GraphVersion changes whenever Graph does.
	GraphVersion() uint64
	Stats(ctx context.Context) (graph.Stats, error)
	Selector(ctx context.Context, name string) (selector.Config, error)
	Redrive(ctx context.Context, name string, o deadletter.RedriveOptions) (deadletter.RedriveResult, error)
}

// A Guard holds the rules that take more than one right, or a look at the
// graph, so that every protocol applies the same ones. Each refusal is
// [queue.ErrForbidden]. It is safe for concurrent use.
//
// The rest take one call on the [User]: Consume to peek, CheckSees to read a
// queue's settings, Admin to declare it, and CheckAdmin to apply or audit.
type Guard struct {
	engine Engine
	policy *Policy
	latest atomic.Pointer[routes]
}

// NewGuard returns the guard of an engine.
func NewGuard(e Engine, p *Policy) *Guard { return &Guard{engine: e, policy: p} }

// CheckConsume guards attaching a consumer. The right to consume is enough to
// declare a queue that goes away with its consumers.
func (g *Guard) CheckConsume(u *User, name string, c edge.ConsumerConfig) error {
	if err := u.Check(Consume, name); err != nil {
		return err
	}
	if c.Declare != nil && !c.Declare.SelfDestruct && !u.Can(Admin, name) {
		return queue.ErrForbidden.Withf("user %s may declare %.255q only with self_destruct: set that, or add the queue to the user's admin list", u.Name, name)
	}
	return nil
}

// CheckDeleteQueue guards deleting a queue.
func (g *Guard) CheckDeleteQueue(ctx context.Context, u *User, name string, o queue.DeleteOptions) error {
	if err := u.Check(Admin, name); err != nil || o.MoveTo == "" {
		return err
	}
	return g.checkFeed(ctx, u, o.MoveTo)
}

// CheckDeclareSelector guards creating or replacing a selector.
func (g *Guard) CheckDeclareSelector(ctx context.Context, u *User, c selector.Config) error {
	if u.IsAdmin() {
		return nil
	}
	if err := u.Check(Admin, c.From); err != nil {
		return err
	}
	if err := g.checkFeed(ctx, u, c.Target()); err != nil {
		return err
	}
	if err := g.CheckSelector(ctx, u, c.Name); !errors.Is(err, queue.ErrNoSelector) {
		return err
	}
	return nil
}

// checkFeed guards leading a stream of messages into a queue. Their addresses
// were not checked for it, so it must not lead on to an "@address" selector.
func (g *Guard) checkFeed(ctx context.Context, u *User, target string) error {
	if u.IsAdmin() || target == selector.ByAddress {
		return u.CheckAdmin()
	}
	if err := u.Check(Publish, target); err != nil {
		return err
	}
	r, err := g.routes(ctx)
	if err == nil && r.byAddress[target] {
		err = queue.ErrForbidden.Withf("%q leads to an %q selector, and so to any queue: only a user with admin: true may feed it from another queue", target, selector.ByAddress)
	}
	return err
}

// CheckSelector guards deleting, pausing or changing the credit of a selector or consumer.
func (g *Guard) CheckSelector(ctx context.Context, u *User, name string) error {
	if u.IsAdmin() {
		return nil
	}
	c, err := g.Selector(ctx, u, name)
	if err != nil || u.Can(Admin, c.From) {
		return err
	}
	if c.Target() == "" {
		stats, err := g.engine.Stats(ctx)
		if err != nil {
			return err
		}
		if consumer := stats.Selectors[name].Consumer; consumer != nil && consumer.Owner == u.Name {
			return u.Check(Consume, c.From)
		}
	}
	return u.Check(Admin, c.From)
}

// CheckDeleteProducer guards deleting a named producer.
func (g *Guard) CheckDeleteProducer(ctx context.Context, u *User, name string) error {
	if u.IsAdmin() {
		return nil
	}
	stats, err := g.engine.Stats(ctx)
	if err != nil {
		return err
	}
	if p, ok := stats.Producers[name]; ok {
		return u.Check(Admin, p.Queue)
	}
	return queue.ErrNoSelector.Withf("there is no producer %.255q", name)
}

// Selector returns a selector whose source the user has a right on.
func (g *Guard) Selector(ctx context.Context, u *User, name string) (selector.Config, error) {
	c, err := g.engine.Selector(ctx, name)
	switch {
	case u.IsAdmin():
	case errors.Is(err, queue.ErrNoSelector): // the engine's message suggests names
		err = queue.ErrNoSelector.Withf("there is no selector %.255q", name)
	case err == nil && !u.Sees(c.From):
		return selector.Config{}, queue.ErrForbidden.Withf("user %s has no right on the queue that selector %q takes from", u.Name, name)
	}
	return c, err
}

// Stats returns the stats of the queues that the user has a right on, and of their selectors and producers.
func (g *Guard) Stats(ctx context.Context, u *User) (graph.Stats, error) {
	s, err := g.engine.Stats(ctx)
	if err != nil || u.IsAdmin() {
		return s, err
	}
	maps.DeleteFunc(s.Queues, func(name string, _ queue.Stats) bool { return !u.Sees(name) })
	maps.DeleteFunc(s.Draining, func(name string, _ int64) bool { return !u.Sees(name) })
	maps.DeleteFunc(s.Selectors, func(_ string, c graph.SelectorStats) bool { return !u.Sees(c.From) })
	maps.DeleteFunc(s.Producers, func(_ string, p graph.ProducerStats) bool { return !u.Sees(p.Queue) })
	return s, nil
}

// Graph returns the part of the graph that the user has a right on. Only an admin of the engine gets the Annex.
func (g *Guard) Graph(ctx context.Context, u *User) (graph.Definition, error) {
	d, err := g.engine.Graph(ctx)
	if err != nil || u.IsAdmin() {
		return d, err
	}
	maps.DeleteFunc(d.Queues, func(name string, _ queue.Config) bool { return !u.Sees(name) })
	d.Selectors = slices.DeleteFunc(d.Selectors, func(c selector.Config) bool { return !u.Sees(c.From) })
	d.Annex = nil
	return d, nil
}

// Redrive redrives for a user who may consume the queue and publish to every queue that would receive something.
func (g *Guard) Redrive(ctx context.Context, u *User, name string, o deadletter.RedriveOptions) (deadletter.RedriveResult, error) {
	if u.IsAdmin() {
		return g.engine.Redrive(ctx, name, o)
	}
	if err := u.Check(Consume, name); err != nil {
		return deadletter.RedriveResult{}, err
	}
	trial := o
	trial.DryRun = true
	plan, err := g.engine.Redrive(ctx, name, trial)
	if err != nil {
		return plan, err
	}
	var targets []string
	for _, target := range slices.Sorted(maps.Keys(plan.Targets)) {
		if !u.Can(Publish, target) {
			return deadletter.RedriveResult{}, queue.ErrForbidden.Withf(
				`user %s has no publish right on %q, where some of these messages failed: leave them out with the filter headers[%q] != %[2]q, or add the right`,
				u.Name, target, deadletter.HeaderQueue)
		}
		targets = append(targets, strconv.Quote(target))
	}
	if o.DryRun || len(targets) == 0 {
		return plan, nil
	}
	// Dead letters for other queues may have arrived since the trial. The user's
	// filter has compiled on its own there, so it cannot break out of the brackets.
	onlyChecked := "headers[" + strconv.Quote(deadletter.HeaderQueue) + "] in [" + strings.Join(targets, ",") + "]"
	if o.Filter != "" {
		onlyChecked += " && (" + o.Filter + "\n)"
	}
	o.Filter = onlyChecked
	return g.engine.Redrive(ctx, name, o)
}
