package cluster

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

// A Node is one member of a cluster, or a process that is to become one.
type Node struct {
	options Options
	gate    *gate
	survey  *survey
	servers []*http.Server
	control *http.Client
	calls   *http.Transport

	// life ends with Close or a failure, which is its cause.
	life    context.Context
	endLife context.CancelCauseFunc
	working sync.WaitGroup

	host      atomic.Pointer[Host]
	consensus atomic.Pointer[consensus]
	leadership
	routes routes

	saving sync.Mutex // one change of the identity at a time
	lock   io.Closer

	mu             sync.Mutex
	id             identity
	enlisted, seed bool
	lastPeers      []string
	waitingFor     string // before raft runs
}

var errClosed = errors.New("the node has stopped")

// Open listens and asks the peers once. It returns an error, with the folder as
// it was, if it can tell already that the node does not belong among them.
// Otherwise the caller must call Start, or Close.
func Open(o Options) (*Node, error) {
	o, err := o.checked()
	if err != nil {
		return nil, err
	}
	n := &Node{options: o, waitingFor: "the node is starting, and has no majority yet"}
	n.gate = newGate(o, n.identity)
	if err := errors.Join(n.gate.credentials.load(), n.readFolder()); err != nil {
		return nil, err
	}
	listener, err := listen("--cluster", o.Listen)
	if err != nil {
		return nil, err
	}
	if o.Cert == "" && o.Insecure && !isLoopback(o.Listen) {
		o.Logger.Warn("the cluster's traffic has no TLS, so whoever can reach it may read and rewrite every message: give --cluster-cert, --cluster-key and --cluster-ca", "address", o.Listen)
	}
	n.life, n.endLife = context.WithCancelCause(context.Background())
	n.initLeadership()
	n.survey = newSurvey(n.gate, n.committed, n.reachChanged)
	n.working.Go(func() { n.gate.serve(n.life, listener) })
	n.serveControl()
	if v := n.applicant(n.survey.lookAt(n.life, n.addresses()...)).judge(); v.step == stepRefuse {
		return nil, errors.Join(errors.New(v.reason), n.Close())
	}
	return n, nil
}

func listen(flag, address string) (net.Listener, error) {
	listener, err := net.Listen("tcp", address)
	if errors.Is(err, syscall.EADDRINUSE) {
		return nil, fmt.Errorf("%s %s is already in use by another program, perhaps another qengine: stop it, or choose another port", flag, address)
	} else if err != nil {
		return nil, fmt.Errorf("cannot listen on %s: %w: give %s an address of this machine", address, err, flag)
	}
	return listener, nil
}

// Start makes the node found or join its cluster, and take part in it, in the background.
func (n *Node) Start(host Host) {
	n.host.Store(&host)
	n.working.Go(func() {
		if err := n.run(); err != nil {
			n.endLife(err)
		}
	})
}

func (n *Node) run() error {
	if err := n.becomeMember(); err != nil {
		return err
	}
	c, err := n.openConsensus()
	if err != nil {
		return diskFailure(n.options.Dir, err)
	}
	n.consensus.Store(c)
	n.working.Go(func() { n.watchLeader(c) })
	n.working.Go(func() { n.leadWhenElected(c) })
	n.working.Go(func() { n.compact(n.life, c) })
	for interval := tick; pause(n.life, interval); {
		n.survey.refresh(n.life, n.addresses())
		a := n.applicant(n.survey.sightings())
		if v, removed := a.removal(); removed {
			return errors.New(v.reason)
		}
		for _, r := range a.seen.answers() {
			if r.Cluster == a.Cluster && r.Membership.has(a.ID) {
				n.learnMembership(r.Membership)
			}
		}
		for _, m := range a.Membership.Members {
			if a.seen[m.Address].err != nil {
				c.transport.streams.cutIdle(m.ID)
			}
		}
		n.routes.connect(n, a.seen)
		if interval = tick; n.Ready() == nil {
			interval = calmTick
		}
	}
	return nil
}

// becomeMember returns nil once the node may start raft.
func (n *Node) becomeMember() error {
	for logged := time.Now().Add(-8 * time.Second); ; {
		var err error
		v := n.applicant(n.survey.lookAt(n.life, n.addresses()...)).judge()
		if n.life.Err() != nil {
			return n.life.Err()
		}
		switch v.step {
		case stepRefuse:
			return errors.New(v.reason)
		case stepOpen:
			return n.claimFolder()
		case stepEnlist:
			err = n.updateIdentity(func(*identity) {})
		case stepFound:
			n.options.Logger.Info("founding the cluster", "peers", list(n.options.Peers), "seeded", n.seed)
			err = n.found(v.membership)
		case stepAdopt:
			err = n.adopt(v.cluster, v.membership)
		case stepWait:
			n.mu.Lock()
			n.waitingFor = v.reason
			n.mu.Unlock()
			if time.Since(logged) > 10*time.Second {
				logged = time.Now()
				n.options.Logger.Warn("waiting for the cluster", "reason", v.reason)
			}
			pause(n.life, tick)
		}
		if err != nil {
			return err
		}
	}
}

func (n *Node) identity() identity {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.id
}

// addresses returns whom to ask for reports: the members, and until raft runs the given peers too.
func (n *Node) addresses() []string {
	id := n.identity()
	all := id.Membership.addresses()
	if n.consensus.Load() == nil {
		all = append(all, id.Peers...)
		slices.Sort(all)
		return slices.Compact(all)
	}
	self, _ := id.Membership.withID(id.ID)
	return slices.DeleteFunc(all, func(address string) bool { return address == self.Address })
}

func (n *Node) report() report {
	n.mu.Lock()
	r := report{identity: n.id, Settings: n.options.Settings, Enlisted: n.enlisted, Seed: n.seed, Retiring: n.retiring.Load()}
	n.mu.Unlock()
	if host := n.host.Load(); host != nil {
		r.HostReport = (*host).Describe()
	}
	if c := n.consensus.Load(); c != nil {
		r.Stored, r.Applied, r.Serving, r.RoutePort = c.LastIndex(), c.machine.applied.Load(), n.term.Load() != nil, n.routes.announced()
	}
	return r
}

func (n *Node) applicant(seen sightings) applicant {
	return applicant{report: n.report(), dir: n.options.Dir, listen: n.options.Listen, lastPeers: n.lastPeers, seen: seen}
}

func (n *Node) committed() uint64 {
	if c := n.consensus.Load(); c != nil {
		return c.CommitIndex()
	}
	return 0
}

func (n *Node) reachChanged(s sighting) {
	switch {
	case n.consensus.Load() == nil:
	case s.err == nil:
		n.options.Logger.Info("a node is back", "node", s.Node)
	default:
		n.options.Logger.Warn("a node is out of reach", "node", s.Node, "reason", s.err)
		n.routes.cut(s.ID)
	}
}

func (n *Node) fail(cause error) { n.endLife(diskFailure(n.options.Dir, cause)) }

// Done is closed when the node cannot go on, or is closed.
func (n *Node) Done() <-chan struct{} { return n.life.Done() }

// Err returns why Done is closed, or nil.
func (n *Node) Err() error { return context.Cause(n.life) }

// ID returns the cluster's id, or "" while the node is in none.
func (n *Node) ID() string { return n.identity().Cluster }

// ReloadCredentials reads the certificates again, for the connections that are made from now on.
func (n *Node) ReloadCredentials() error { return n.gate.credentials.load() }

// Close stops the node at once. Call Retire first, to spare the others an election.
func (n *Node) Close() error {
	n.endLife(errClosed)
	for _, server := range n.servers {
		_ = server.Close() // its listener is an inlet, which cannot fail to close
	}
	n.working.Wait()
	n.survey.close()
	n.control.CloseIdleConnections()
	n.calls.CloseIdleConnections()
	var errs []error
	if c := n.consensus.Load(); c != nil {
		errs = append(errs, c.close())
	}
	if n.lock != nil {
		errs = append(errs, n.lock.Close())
	}
	return errors.Join(errs...)
}
