package daemon

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/queuegraph/qengine/bridge"
	"github.com/queuegraph/qengine/internal/config"
	"github.com/queuegraph/qengine/queue"
)

// bridgeRestartPause is the wait before a bridge that has stopped by itself is started again.
const bridgeRestartPause = time.Second

// bridges runs the nats section.
type bridges struct {
	env     edgeEnv
	running map[bridgeKey]*runningBridge
	// declared is the section that was last run, or that the store had at the start.
	declared config.NATS
	started  bool
	inbound  atomic.Pointer[[]*runningBridge]
}

func newBridges(env edgeEnv) *bridges {
	b := &bridges{env: env, running: map[bridgeKey]*runningBridge{}}
	// If these fail, so does the start of the daemon, which reports it.
	if stored, err := env.Engine.Graph(context.Background()); err == nil {
		annex, _ := config.DecodeAnnex(stored.Annex)
		b.declared = annex.NATS
	}
	return b
}

func (b *bridges) Check(a config.Annex) error {
	var errs []error
	for _, p := range planBridges(b.env, a.NATS) {
		errs = append(errs, p.explain(p.err))
	}
	return errors.Join(errs...)
}

// Reconcile also returns what keeps a new bridge from its peer, except at the
// start, which a peer's trouble must not end. Ready and the log tell of it then.
func (b *bridges) Reconcile(ctx context.Context, a config.Annex) error {
	plans, wanted := planBridges(b.env, a.NATS), map[bridgeKey]*bridgePlan{}
	for _, p := range plans {
		wanted[p.bridgeKey] = p
	}
	b.stopWhere(func(r *runningBridge) bool { p := wanted[r.bridgeKey]; return p == nil || p.settings != r.settings })
	errs := []error{b.forgetOthers(ctx, a.NATS, wanted)}

	var fresh, inbound []*runningBridge
	var starting sync.WaitGroup
	for _, p := range plans {
		if b.running[p.bridgeKey] == nil {
			r := &runningBridge{bridgePlan: p, env: b.env}
			b.running[p.bridgeKey], fresh = r, append(fresh, r)
			starting.Go(func() { r.start(ctx) })
		}
		if p.kind != toSubject {
			inbound = append(inbound, b.running[p.bridgeKey])
		}
	}
	starting.Wait()
	b.inbound.Store(&inbound)
	for _, r := range fresh {
		if b.started || r.err != nil || errors.Is(r.ready(), queue.ErrConflict) {
			errs = append(errs, r.ready())
		}
	}
	b.started = true
	return errors.Join(errs...)
}

// forgetOthers deletes from the engine what the bridges that are no longer declared have kept there.
func (b *bridges) forgetOthers(ctx context.Context, section config.NATS, wanted map[bridgeKey]*bridgePlan) error {
	var errs []error
	forget := func(err error) {
		if !errors.Is(err, queue.ErrNoSelector) {
			errs = append(errs, err)
		}
	}
	for _, in := range b.declared.In {
		key := bridgeKey{fromSubject, in.Name, in.Queue}
		if in.Stream != "" {
			key.kind = fromStream
		}
		if wanted[key] == nil {
			forget(b.env.Engine.DeleteProducer(ctx, "nats.in."+in.Name))
		}
		if in.Replies && !slices.ContainsFunc(section.In, func(now config.NATSIn) bool { return now.Replies && now.Name == in.Name }) {
			forget(b.env.Engine.DeleteSelector(ctx, "nats.reply."+in.Name))
		}
	}
	for _, out := range b.declared.Out {
		if wanted[bridgeKey{toSubject, out.Name, out.Queue}] == nil {
			forget(b.env.Engine.DeleteSelector(ctx, "nats.out."+out.Name))
		}
	}
	b.declared = section
	return errors.Join(errs...)
}

func (b *bridges) stopWhere(unwanted func(*runningBridge) bool) {
	var stopping sync.WaitGroup
	maps.DeleteFunc(b.running, func(_ bridgeKey, r *runningBridge) bool {
		stop := unwanted(r)
		if stop {
			stopping.Go(r.stop)
		}
		return stop
	})
	stopping.Wait()
}

func (b *bridges) Ready() error {
	inbound := b.inbound.Load()
	if inbound == nil {
		return errors.New("the bridges have not started yet")
	}
	var errs []error
	for _, r := range *inbound {
		errs = append(errs, r.ready())
	}
	return errors.Join(errs...)
}

// Stop needs no deadline, since a bridge bounds its own draining.
func (b *bridges) Stop(context.Context) { b.stopWhere(func(*runningBridge) bool { return true }) }

// A runningBridge has a connection of its own, and starts again whenever it
// stops while it is declared: its queue may be declared anew, for instance.
type runningBridge struct {
	*bridgePlan
	env    edgeEnv
	cancel context.CancelFunc
	done   chan struct{}
	latest atomic.Pointer[bridgeRun]
}

// A bridgeRun is a bridge with its connection, or why there is none.
type bridgeRun struct {
	bridge *bridge.Bridge
	conn   *nats.Conn
	err    error
}

func (r *runningBridge) start(ctx context.Context) {
	life, cancel := context.WithCancel(context.Background())
	r.cancel, r.done = cancel, make(chan struct{})
	r.try(ctx)
	go func() {
		defer close(r.done)
		for {
			r.await(life)
			select {
			case <-life.Done():
				return
			case <-r.env.Engine.Done():
				return
			case <-time.After(bridgeRestartPause):
				r.try(life)
			}
		}
	}()
}

func (r *runningBridge) try(ctx context.Context) {
	run := &bridgeRun{err: r.err}
	if run.err == nil {
		run.conn, run.err = r.connect(r.env)
	}
	if run.err == nil {
		if run.bridge, run.err = r.open(ctx, run.conn); run.err != nil {
			run.conn.Close()
		}
	}
	before := r.latest.Swap(run)
	if run.err != nil && ctx.Err() == nil && (before == nil || before.err == nil) {
		r.env.Logger.Warn("a NATS bridge cannot start, and will keep trying", "error", r.explain(run.err))
	}
}

// await returns once the latest run is over, which the end of life brings about.
func (r *runningBridge) await(life context.Context) {
	run := r.latest.Load()
	if run.err != nil {
		return
	}
	select {
	case <-run.bridge.Done():
	case <-life.Done():
	}
	if err := run.bridge.Close(); err != nil && r.env.Engine.Err() == nil {
		r.env.Logger.Warn("stopping a NATS bridge", "error", r.explain(err))
	}
	run.conn.Close()
}

func (r *runningBridge) stop() {
	r.cancel()
	<-r.done
}

func (r *runningBridge) ready() error {
	run := r.latest.Load()
	if run.err != nil {
		return r.explain(run.err)
	}
	return r.explain(run.bridge.Ready())
}
