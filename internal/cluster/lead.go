package cluster

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/queuegraph/qengine/internal/store"
	"github.com/queuegraph/qengine/queue"
)

// leadership is what a node knows of who leads.
type leadership struct {
	reign atomic.Pointer[reign]
	// term is set while this node's host runs an engine.
	term      atomic.Pointer[term]
	handovers chan handover
	retiring  atomic.Bool
	changing  sync.Mutex // one change of the members at a time
}

// A reign lasts for as long as this node takes one member for the leader, or none.
type reign struct {
	leader member
	// term is raft's, if the leader is this node.
	term uint64
	over context.Context
	end  context.CancelCauseFunc
}

// A term is the time for which this node leads under one term of raft.
type term struct {
	*reign
	raft *raft.Raft
}

type handover struct {
	to     member
	result chan error
}

var errDeposed = queue.ErrUnavailable.Withf("the leader has changed or lost its majority, and a call that was under way may or may not have taken effect: try again shortly")

func (l *leadership) initLeadership() {
	l.handovers = make(chan handover)
	l.begin(member{}, 0)
}

func (l *leadership) begin(leader member, term uint64) {
	next := &reign{leader: leader, term: term}
	next.over, next.end = context.WithCancelCause(context.Background())
	if last := l.reign.Swap(next); last != nil {
		last.end(errDeposed)
	}
}

// watchLeader keeps the reign current.
func (n *Node) watchLeader(c *consensus) {
	defer n.begin(member{}, 0)
	news := make(chan raft.Observation, 1)
	c.RegisterObserver(raft.NewObserver(news, false, nil))
	for ticks := time.Tick(calmTick); n.life.Err() == nil; {
		var own uint64
		address, id := c.LeaderWithID()
		leader := memberOf(raft.Server{ID: id, Address: address})
		if leader.ID == n.identity().ID {
			own = c.CurrentTerm()
		}
		if now := n.reign.Load(); now.leader.ID != leader.ID || now.term != own {
			if n.begin(leader, own); leader.ID == "" {
				n.options.Logger.Warn("there is no leader", "was", now.leader.Name)
			} else {
				n.options.Logger.Info("there is a new leader", "leader", leader.Name, "term", c.CurrentTerm())
			}
		}
		select {
		case <-news:
		case <-ticks:
		case <-n.life.Done():
		}
	}
}

// leadWhenElected runs the host's engine in each of this node's reigns.
func (n *Node) leadWhenElected(c *consensus) {
	for n.life.Err() == nil {
		r := n.reign.Load()
		if r.term != 0 && !n.retiring.Load() {
			if err := n.lead(c, &term{r, c.Raft}); err != nil {
				n.endLife(err)
			}
			pause(r.over, tick)
			continue
		}
		select {
		case <-r.over.Done():
		case <-n.life.Done():
		case h := <-n.handovers:
			h.result <- n.transfer(c, h.to)
		}
	}
}

// lead returns when the engine has stopped, with an error if no other would do better on this node.
func (n *Node) lead(c *consensus, t *term) error {
	// The replica must hold all that earlier leaders committed.
	if _, err := await(t.over, func() raft.Future { return c.Barrier(0) }); err != nil {
		n.options.Logger.Debug("lost the lead before taking it", "error", err)
		return nil
	}
	var s *store.Store
	if err := c.machine.with(func(r *store.Replica) (err error) {
		s, err = r.Lead(t.propose)
		return err
	}); err != nil {
		return err
	}
	defer context.AfterFunc(t.over, func() { s.Depose(errDeposed) })()

	ctx, resign := context.WithCancel(n.life)
	var tending sync.WaitGroup
	var wish handover
	tending.Go(func() {
		for pause(ctx, calmTick) {
			n.tendMembers(ctx, c)
		}
	})
	tending.Go(func() {
		select {
		case wish = <-n.handovers:
			resign()
		case <-ctx.Done():
		}
	})
	n.term.Store(t)
	err := (*n.host.Load()).Lead(ctx, s, c.machine.applied.Load() <= 1)
	n.term.Store(nil)
	resigned := ctx.Err() != nil
	resign()
	if tending.Wait(); wish.result != nil {
		wish.result <- n.transfer(c, wish.to)
	}
	if resigned || errors.Is(s.Err(), queue.ErrUnavailable) {
		return nil
	}
	return err
}

// propose returns nil once the batch is synced on a majority, and applied here.
func (t *term) propose(batch []byte) error {
	command := encodeCommand(t.term, batch)
	future, err := await(t.over, func() raft.ApplyFuture { return t.raft.Apply(command, 0) })
	if err != nil || future.Response() != nil {
		return errDeposed
	}
	return nil
}

// Note returns what SetNote last set, or nil. It is current on the leader.
func (n *Node) Note() (note []byte, err error) {
	err = n.consensus.Load().machine.with(func(r *store.Replica) error {
		note, err = r.Note()
		return err
	})
	return note, err
}

// SetNote replaces the note of every replica, on the leader.
func (n *Node) SetNote(note []byte) error {
	if t := n.term.Load(); t != nil {
		return t.propose(store.NoteBatch(note))
	}
	return errDeposed
}

// transfer runs while no engine does, since raft refuses entries meanwhile.
func (n *Node) transfer(c *consensus, to member) error {
	if to.ID == "" {
		return nil
	}
	server := to.server()
	if _, err := await(n.life, func() raft.Future { return c.LeadershipTransferToServer(server.ID, server.Address) }); err != nil {
		return queue.ErrUnavailable.Withf("node %s did not take the lead (%v): try again", to.Name, err)
	}
	return nil
}

// handOver stops this node's engine in good order, and makes to the leader, unless that is nobody.
func (n *Node) handOver(ctx context.Context, to member) error {
	h := handover{to, make(chan error, 1)}
	select {
	case n.handovers <- h:
	case <-ctx.Done():
		return ctx.Err()
	case <-n.life.Done():
		return errDeposed
	}
	select {
	case err := <-h.result:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Retire makes the node run no engine from now on. A leader hands over to a node that is up to date, if there is one.
func (n *Node) Retire(ctx context.Context) {
	n.retiring.Store(true)
	if n.reign.Load().term == 0 {
		return
	}
	to, err := n.successor(ctx, "")
	if err := errors.Join(err, n.handOver(ctx, to)); err != nil {
		n.options.Logger.Warn("stopping without a successor", "reason", err)
	}
}
