package daemon

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/queuegraph/qengine/engine"
	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/cluster"
	"github.com/queuegraph/qengine/internal/config"
	"github.com/queuegraph/qengine/internal/httpapi"
	"github.com/queuegraph/qengine/internal/onstore"
	"github.com/queuegraph/qengine/internal/store"
	"github.com/queuegraph/qengine/internal/wire"
	"github.com/queuegraph/qengine/queue"
)

// deposedTimeout is how long the calls of a deposed leader have to learn of it.
const deposedTimeout = time.Second

// A member is a Daemon's part in a cluster. It runs a service while its node
// leads, and otherwise passes calls on to the node that does.
type member struct {
	*Daemon
	node *cluster.Node
	// passedOn serves the HTTP calls that other nodes have taken.
	passedOn *httpapi.Server
	routes   *routeEnd // nil with --join
	doors    nodeDoors
	shared   sharedGraph

	leading   atomic.Pointer[service]
	failed    chan error
	stopLoop  context.CancelFunc
	following sync.WaitGroup
}

// startMember returns once the listeners are up, which is before there is a leader.
func (d *Daemon) startMember(file *graph.Definition) (err error) {
	o := d.options
	m := &member{Daemon: d, failed: make(chan error, 1)}
	if file != nil {
		annex, err := config.DecodeAnnex(file.Annex)
		if err == nil {
			err = d.checkExposure(annex.Users)
		}
		if err != nil {
			return err
		}
		d.users.Set(annex.Users) // until the leader says
		m.shared.unapplied.Store(file)
	}
	if m.node, err = cluster.Open(o.clusterOptions()); err != nil {
		return err
	}
	d.member = m
	if o.Join == "" {
		m.routes = newRouteEnd(o.Name, func() bool { return d.checkExposure(d.users.Users()) == nil })
	}
	if err := d.listen("", wire.MaxPayload(o.maxBodyBytes())); err != nil {
		return err
	}
	if m.routes != nil {
		if err := m.node.ListenForRoutes(o.routesAddress(), m.routes.carry); err != nil {
			return err
		}
	}
	if err := m.doors.reconcile(m); err != nil {
		return err
	}
	m.passedOn = httpapi.Serve(m.node.Calls(), httpapi.ServerOptions{
		MaxConnections: o.MaxConnections * (cluster.MaxMembers - 1), Users: &d.users,
		AllowHosts: o.AllowHosts, AllowBareHosts: o.Insecure, Logger: o.Logger,
	})
	m.passedOn.SetBackend(passedOnCalls{m})
	d.http.SetBackend(m)
	m.node.Start(m)
	ctx, cancel := context.WithCancel(context.Background())
	m.stopLoop = cancel
	m.following.Go(func() { m.failed <- m.follow(ctx) })
	return nil
}

func (o Options) clusterOptions() cluster.Options {
	c, nats := o.Cluster, "its own NATS server"
	if o.Join != "" {
		nats = "--join"
	}
	c.Dir, c.Insecure, c.Logger = absolute(o.DataDir), o.Insecure, o.Logger
	c.Settings = fmt.Sprintf("--name %s, --max-body %d and %s", o.Name, o.maxBodyBytes(), nats)
	return c
}

func (o Options) routesAddress() string {
	if o.ClusterNATS != "" {
		return o.ClusterNATS
	}
	host, _, _ := net.SplitHostPort(o.Cluster.Listen)
	return net.JoinHostPort(host, "0")
}

// Lead runs a service on the replicated store.
func (m *member) Lead(ctx context.Context, s *store.Store, first bool) error {
	e, err := onstore.Open[*engine.Engine](s, m.options.Engine)
	if err != nil {
		return err
	}
	if joined, ok := m.nats.(*joinedNATS); ok && first {
		if err := joined.checkName(e.ID()); err != nil {
			return errors.Join(err, e.Close())
		}
	}
	service := newService(m.Daemon, e)
	service.peers = m
	if err = m.startService(ctx, service); err == nil {
		m.leading.Store(service)
		select {
		case <-ctx.Done():
		case <-e.Done():
			err = fmt.Errorf("the engine has stopped, so as to confirm nothing that it cannot keep: %w", e.Err())
		}
	}
	patience := drainTimeout
	if e.Err() != nil {
		patience = deposedTimeout
		_ = e.Close() // first, since the replica waits for it; err says why it stopped
	}
	draining, cancel := context.WithTimeout(context.WithoutCancel(ctx), patience)
	defer cancel()
	service.stop(draining)
	m.leading.Store(nil)
	if closeErr := e.Close(); err == nil {
		return closeErr
	}
	return err
}

// Describe is for the other nodes.
func (m *member) Describe() cluster.HostReport {
	r := cluster.HostReport{Version: m.options.Version, NATS: m.NATSURL(), HTTP: m.HTTPURL(), NotReady: "the engine is starting or stopping"}
	if s := m.leading.Load(); s != nil {
		r.NotReady, r.Annex = "", m.shared.digest()
		if err := s.Ready(); err != nil {
			r.NotReady = err.Error()
		}
	}
	return r
}

// Ready returns why this node should not be sent work, or nil.
func (m *member) Ready() error {
	if err := m.node.Ready(); err != nil {
		return err
	}
	if !m.shared.settled.Load() {
		return queue.ErrUnavailable.Withf("the graph is being applied")
	}
	return m.checkExposure(m.users.Users())
}

// run returns when the node cannot go on, or with nil when ctx ends.
func (m *member) run(ctx context.Context) error {
	select {
	case <-ctx.Done():
		m.options.Logger.Info("draining")
		return nil
	case <-m.node.Done():
		return m.node.Err()
	case err := <-m.failed:
		return err
	case err := <-m.http.Failed():
		return fmt.Errorf("the HTTP listener failed: %w", err)
	}
}

// stop hands the lead over, and undoes as much of startMember as has been done.
func (m *member) stop(ctx context.Context) error {
	if m.stopLoop != nil {
		m.stopLoop()
		m.following.Wait()
	}
	m.node.Retire(ctx)
	m.doors.close()
	// A long poll that was passed on ends only with the leader's answer.
	brief, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	for _, server := range []*httpapi.Server{m.http, m.passedOn} {
		if server != nil {
			server.Shutdown(brief)
		}
	}
	err := m.node.Close()
	if m.nats != nil {
		m.nats.close()
	}
	return err
}
