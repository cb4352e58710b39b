package cluster

import (
	"context"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
)

// rpcTimeout bounds one exchange of raft. A snapshot has that long for every 256 KiB.
const rpcTimeout = 10 * time.Second

// A transport is raft's own, over the gate, with two of its habits corrected.
type transport struct {
	*raft.NetworkTransport
	life    context.Context
	streams *streams
	raft    atomic.Pointer[raft.Raft]
	rpcs    chan raft.RPC
}

func newTransport(life context.Context, g *gate, self member, logger hclog.Logger) *transport {
	s := &streams{inlet: g.inlets[channelRaft], life: life, gate: g, self: self, open: map[*stream]struct{}{}}
	t := &transport{life: life, streams: s, rpcs: make(chan raft.RPC)}
	t.NetworkTransport = raft.NewNetworkTransportWithConfig(&raft.NetworkTransportConfig{
		Stream: s, Logger: logger, MaxPool: 3, Timeout: rpcTimeout, MsgpackUseNewTimeFormat: true,
		MaxRPCsInFlight: 1, // an engine has one commit under way, so a pipeline would gain nothing
	})
	go func() {
		for {
			select {
			case rpc := <-t.NetworkTransport.Consumer():
				t.enqueue(rpc)
			case <-life.Done():
				return
			}
		}
	}()
	return t
}

func (t *transport) Consumer() <-chan raft.RPC { return t.rpcs }

func (t *transport) enqueue(rpc raft.RPC) {
	select {
	case t.rpcs <- rpc:
	case <-t.life.Done():
	}
}

// SetHeartbeatHandler lets only a heartbeat that changes nothing bypass raft's
// main loop. One that deposes a leader from the side could make it append an
// entry under the new leader's term.
func (t *transport) SetHeartbeatHandler(handle func(raft.RPC)) {
	t.NetworkTransport.SetHeartbeatHandler(func(rpc raft.RPC) {
		r := t.raft.Load()
		if beat, ok := rpc.Command.(*raft.AppendEntriesRequest); ok && r != nil &&
			r.State() == raft.Follower && r.CurrentTerm() == beat.Term && time.Since(r.LastContact()) < heartbeatTimeout/2 {
			handle(rpc)
		} else {
			t.enqueue(rpc)
		}
	})
}

// AppendEntries keeps trying for as long as the follower is this leader's. Told
// of each failure, raft would wait up to 10 s before it served a node that is back.
func (t *transport) AppendEntries(id raft.ServerID, target raft.ServerAddress, request *raft.AppendEntriesRequest, response *raft.AppendEntriesResponse) error {
	for {
		err := t.NetworkTransport.AppendEntries(id, target, request, response)
		r := t.raft.Load()
		if err == nil || r == nil || r.State() != raft.Leader || r.CurrentTerm() != request.Term ||
			!latestMembership(r).has(memberOf(raft.Server{Address: target}).ID) || !pause(t.life, tick) {
			return err
		}
	}
}

// latestMembership may not be committed yet, and has no index.
func latestMembership(r *raft.Raft) membership {
	return membershipOf(0, r.GetConfiguration().Configuration())
}

// streams are raft's connections, which end with the node.
type streams struct {
	*inlet
	life context.Context
	gate *gate
	self member

	mu   sync.Mutex
	open map[*stream]struct{}
}

type stream struct {
	net.Conn
	peer    string
	streams *streams
	unwatch func() bool
	// flowed is when bytes last passed, in Unix nanoseconds.
	flowed atomic.Int64
}

func (s *streams) Addr() net.Addr { return namedAddress(s.self.server().Address) }

func (s *streams) Accept() (net.Conn, error) {
	conn, err := s.inlet.Accept()
	if err != nil {
		return nil, err
	}
	return s.track(conn, conn.(link).from), nil
}

func (s *streams) Dial(address raft.ServerAddress, _ time.Duration) (net.Conn, error) {
	to := memberOf(raft.Server{Address: address})
	conn, err := s.gate.dial(s.life, to, channelRaft)
	if err != nil {
		return nil, err
	}
	return s.track(conn, to.ID), nil
}

func (s *streams) track(conn net.Conn, peer string) *stream {
	c := &stream{Conn: conn, peer: peer, streams: s, unwatch: context.AfterFunc(s.life, func() { _ = conn.Close() })}
	c.flowed.Store(time.Now().UnixNano())
	s.mu.Lock()
	defer s.mu.Unlock()
	s.open[c] = struct{}{}
	return c
}

// cutIdle ends the idle connections with a peer that is out of reach. raft would wait
// for the rest of its snapshot for ever, and do nothing else meanwhile.
func (s *streams) cutIdle(peer string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for c := range s.open {
		if c.peer == peer && time.Since(time.Unix(0, c.flowed.Load())) > reportTimeout {
			_ = c.SetDeadline(time.Unix(1, 0)) // closing TLS could block
		}
	}
}

func (c *stream) Read(p []byte) (int, error)  { return c.note(c.Conn.Read(p)) }
func (c *stream) Write(p []byte) (int, error) { return c.note(c.Conn.Write(p)) }

func (c *stream) note(count int, err error) (int, error) {
	c.flowed.Store(time.Now().UnixNano())
	return count, err
}

func (c *stream) Close() error {
	c.unwatch()
	c.streams.mu.Lock()
	delete(c.streams.open, c)
	c.streams.mu.Unlock()
	return c.Conn.Close()
}
