package cluster

import (
	"context"
	"net"
	"sync"

	"github.com/queuegraph/qengine/queue"
)

// routes are one connection to each other member, on a second port, for the
// host's NATS server. The member with the lower id dials.
type routes struct {
	mu   sync.Mutex
	port string
	// wanted is false until the host is ready for routes.
	wanted bool
	carry  func(ctx context.Context, peer string, conn net.Conn)
	open   map[string]*route // by id, from the start of dialling
}

type route struct {
	end context.CancelFunc
	up  bool
}

// ListenForRoutes listens on address. After OpenRoutes, carry is given a connection to
// each other member that has done the same. carry must return once ctx ends or the connection does.
func (n *Node) ListenForRoutes(address string, carry func(ctx context.Context, peer string, conn net.Conn)) error {
	if err := n.options.checkExposure(address); err != nil {
		return err
	}
	listener, err := listen("--cluster-nats", address)
	if err != nil {
		return err
	}
	r, in := &n.routes, n.gate.inlets[channelRoute]
	r.mu.Lock()
	defer r.mu.Unlock()
	r.port, r.carry, r.open = portOf(listener.Addr().String()), carry, map[string]*route{}
	n.working.Go(func() { n.gate.serve(n.life, listener) })
	n.working.Go(func() {
		for {
			select {
			case l := <-in.links:
				r.mu.Lock()
				r.start(n, l.from, func(context.Context) (net.Conn, error) { return l, nil })
				r.mu.Unlock()
			case <-n.life.Done():
				return
			}
		}
	})
	return nil
}

// OpenRoutes does nothing without ListenForRoutes.
func (n *Node) OpenRoutes() {
	n.routes.mu.Lock()
	defer n.routes.mu.Unlock()
	n.routes.wanted = n.routes.carry != nil
}

// start replaces the route to a peer. The mutex is held.
func (r *routes) start(n *Node, peer string, connect func(context.Context) (net.Conn, error)) {
	if old := r.open[peer]; old != nil {
		old.end()
	}
	ctx, end := context.WithCancel(n.life)
	fresh := &route{end: end}
	r.open[peer] = fresh
	n.working.Go(func() {
		defer end()
		if conn, err := connect(ctx); err == nil { // otherwise the next tick tries again
			r.mu.Lock()
			fresh.up = true
			r.mu.Unlock()
			r.carry(ctx, peer, conn)
			_ = conn.Close()
		}
		r.mu.Lock()
		defer r.mu.Unlock()
		if r.open[peer] == fresh {
			delete(r.open, peer)
		}
	})
}

// connect dials the routes that are missing, and ends those to former members.
func (r *routes) connect(n *Node, seen sightings) {
	id := n.identity()
	r.mu.Lock()
	defer r.mu.Unlock()
	for peer, open := range r.open {
		if !id.Membership.has(peer) {
			open.end()
		}
	}
	for _, m := range id.Membership.Members {
		if s, ok := seen.of(m); ok && r.wanted && s.RoutePort != "" && id.ID < m.ID && r.open[m.ID] == nil {
			host, _, _ := net.SplitHostPort(m.Address)
			m.Address = net.JoinHostPort(host, s.RoutePort)
			r.start(n, m.ID, func(ctx context.Context) (net.Conn, error) { return n.gate.dial(ctx, m, channelRoute) })
		}
	}
}

// cut ends the route to a silent peer, whose subscriptions would go on taking a share of the requests.
func (r *routes) cut(peer string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if open := r.open[peer]; open != nil {
		open.end()
	}
}

// RenewRoutes ends every route. They are made again at once.
func (n *Node) RenewRoutes() {
	for _, m := range n.identity().Membership.Members {
		n.routes.cut(m.ID)
	}
}

func (r *routes) announced() string {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.wanted {
		return ""
	}
	return r.port
}

// reach returns why this node's NATS clients cannot reach the leader, or nil.
func (r *routes) reach(leader member, isSelf bool) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if open := r.open[leader.ID]; r.carry != nil && !isSelf && (open == nil || !open.up) {
		return queue.ErrUnavailable.Withf("there is no NATS route to the leader, node %s: if this lasts, set --cluster-nats to a port that the nodes can reach", leader.Name)
	}
	return nil
}
