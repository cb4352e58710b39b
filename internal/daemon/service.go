package daemon

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/queuegraph/qengine/engine"
	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/access"
	"github.com/queuegraph/qengine/internal/config"
	"github.com/queuegraph/qengine/internal/httpapi"
	"github.com/queuegraph/qengine/internal/natsapi"
	"github.com/queuegraph/qengine/internal/wire"
	"github.com/queuegraph/qengine/queue"
)

// A service is all that runs on one open engine: the NATS API, the HTTP API and the edges.
type service struct {
	*httpapi.API
	env           edgeEnv
	doors         *doorkeeper
	checkExposure func([]access.User) error
	// peers is told of each annex that is applied, and is nil outside a cluster.
	peers *member

	applying sync.Mutex // one change of the annex at a time, and none after stop
	sets     atomic.Pointer[[]edgeSet]
	stopping atomic.Bool
}

func newService(d *Daemon, e *engine.Engine) *service {
	o, guard, consumers := d.options, access.NewGuard(e, &d.users), wire.NewRegistry(e)
	s := &service{checkExposure: d.checkExposure, env: edgeEnv{
		Engine: e, Logger: o.Logger, Name: o.Name, Guard: guard, Users: &d.users,
		Embedded: o.Join == "", ConnectNATS: d.nats.connectBridge,
	}}
	s.API = httpapi.New(httpapi.Options{Engine: e, Users: &d.users, Guard: guard, Consumers: consumers, Apply: s.apply, Mount: s.mount})
	s.doors = newDoorkeeper(d.nats, e, natsapi.Options{
		Name: o.Name, Version: o.Version, Logger: o.Logger, Guard: guard, Consumers: consumers, Apply: s.apply,
	})
	s.sets.Store(new(edgeSets(s.env)))
	return s
}

// start runs what the annex declares. It first applies file, unless that is nil.
func (s *service) start(ctx context.Context, annex config.Annex, file *graph.Definition) error {
	s.applying.Lock()
	defer s.applying.Unlock()
	if err := s.check(annex); err != nil {
		return err
	}
	if file != nil {
		changes, err := s.env.Engine.Apply(ctx, *file, graph.ApplyOptions{})
		if err != nil {
			return err
		}
		logChanges(s.env.Logger, changes)
	}
	return s.reconcile(ctx, annex)
}

// apply stores a graph and then runs its annex. After an error nothing has changed.
func (s *service) apply(ctx context.Context, d graph.Definition, o graph.ApplyOptions) (graph.Changes, error) {
	s.applying.Lock()
	defer s.applying.Unlock()
	if s.stopping.Load() {
		return graph.Changes{}, errStopping()
	}
	if len(d.Annex) == 0 {
		stored, err := s.env.Engine.Graph(ctx)
		if err != nil {
			return graph.Changes{}, err
		}
		d.Annex = stored.Annex
	}
	annex, err := config.DecodeAnnex(d.Annex)
	if err != nil {
		return graph.Changes{}, err
	}
	if err := s.check(annex); err != nil {
		return graph.Changes{}, err
	}
	ctx = context.WithoutCancel(ctx) // what is stored must also be what runs
	if s.peers != nil && !o.DryRun {
		s.peers.prepareAll(ctx, d.Annex)
	}
	changes, err := s.env.Engine.Apply(ctx, d, o)
	if err != nil {
		return changes, err
	}
	if s.env.Users.Enforced() && len(annex.Users) == 0 {
		changes.Warnings = append(changes.Warnings, "The file has no users, so anyone who can reach the engine may do anything.")
	}
	if o.DryRun {
		return changes, nil
	}
	if err = s.reconcile(ctx, annex); s.peers != nil {
		err = errors.Join(err, s.peers.publishAnnex(ctx, d.Annex))
	}
	if err != nil {
		changes.Warnings = append(changes.Warnings, "The graph is applied, but not all of it runs: "+err.Error())
	}
	logChanges(s.env.Logger, changes)
	return changes, nil
}

func errStopping() error {
	return queue.ErrUnavailable.Withf("the engine is stopping: try again shortly")
}

func (s *service) check(annex config.Annex) error {
	errs := []error{s.checkExposure(annex.Users)}
	for _, set := range *s.sets.Load() {
		errs = append(errs, set.Check(annex))
	}
	err := errors.Join(errs...)
	if err != nil && !errors.As(err, new(*queue.Error)) {
		return queue.ErrInvalid.Withf("%v", err)
	}
	return err
}

func (s *service) reconcile(ctx context.Context, annex config.Annex) error {
	wasEnforced := s.env.Users.Enforced()
	s.env.Users.Set(annex.Users)
	if wasEnforced != s.env.Users.Enforced() { // the bridges' connections belong in other accounts now
		s.stopEdges(ctx)
		s.sets.Store(new(edgeSets(s.env)))
	}
	errs := []error{s.doors.reconcile(), s.dropForbiddenConsumers(ctx)}
	for _, set := range *s.sets.Load() {
		errs = append(errs, set.Reconcile(ctx, annex))
	}
	return errors.Join(errs...)
}

// dropForbiddenConsumers frees at once the messages of users who have lost the
// right to them. A named consumer keeps its selector, and its lease ends by itself.
func (s *service) dropForbiddenConsumers(ctx context.Context) error {
	if !s.env.Users.Enforced() {
		return nil
	}
	stats, err := s.env.Engine.Stats(ctx)
	errs := []error{err}
	for name, selector := range stats.Selectors {
		c := selector.Consumer
		if c == nil || c.Named || strings.Contains(c.Owner, ":") { // the daemon's own edges have owners that no user can be
			continue
		}
		if u, err := s.env.Users.Named(c.Owner); err == nil && u.Can(access.Consume, selector.From) {
			continue
		}
		if err := s.env.Engine.DeleteSelector(ctx, name); !errors.Is(err, queue.ErrNoSelector) {
			errs = append(errs, err)
		}
	}
	return errors.Join(errs...)
}

func logChanges(logger *slog.Logger, c graph.Changes) {
	counts := func(name string, d graph.Difference) slog.Attr {
		return slog.Group(name, "created", len(d.Created), "updated", len(d.Updated), "removed", len(d.Removed))
	}
	for _, warning := range c.Warnings {
		logger.Warn("applying the graph", "warning", warning)
	}
	logger.Info("applied the graph", counts("queues", c.Queues), counts("selectors", c.Selectors))
}

func (s *service) mount(path string) (http.Handler, string) {
	for _, set := range *s.sets.Load() {
		if m, ok := set.(mounter); ok {
			if handler, feeds := m.Mount(path); handler != nil {
				return handler, feeds
			}
		}
	}
	return nil, ""
}

// Ready returns why the engine should not be sent work, or nil.
func (s *service) Ready() error {
	if s.stopping.Load() {
		return errStopping()
	}
	errs := []error{s.env.Engine.Err(), s.doors.ready()}
	for _, set := range *s.sets.Load() {
		errs = append(errs, set.Ready())
	}
	return errors.Join(errs...)
}

// stop ends waiting calls, detaches the edges and shuts the NATS API. The engine stays open.
func (s *service) stop(ctx context.Context) {
	s.stopping.Store(true)
	s.Drain()
	s.applying.Lock()
	s.stopEdges(ctx)
	s.applying.Unlock()
	s.doors.stop(ctx)
}

func (s *service) stopEdges(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, drainTimeout)
	defer cancel()
	var stopping sync.WaitGroup
	for _, set := range *s.sets.Load() {
		stopping.Go(func() { set.Stop(ctx) })
	}
	stopping.Wait()
}
