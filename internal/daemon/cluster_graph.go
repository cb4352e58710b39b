package daemon

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/config"
	"github.com/queuegraph/qengine/internal/wire"
	"github.com/queuegraph/qengine/queue"
)

const followInterval = 100 * time.Millisecond

// sharedGraph is a node's side of the cluster's one graph. Every node must
// know the annex, since it signs clients in to its own NATS server.
type sharedGraph struct {
	// unapplied is the graph file of the start, until the leader has dealt with it.
	unapplied atomic.Pointer[graph.Definition]
	// settled is true once the node has no such file, and has had the leader's annex.
	settled atomic.Bool
	annex   atomic.Pointer[knownAnnex]

	adopting sync.Mutex
	evictAt  time.Time
}

type knownAnnex struct {
	encoded []byte
	digest  string
}

func (g *sharedGraph) digest() string {
	if known := g.annex.Load(); known != nil {
		return known.digest
	}
	return ""
}

// A request is what one node's daemon asks of another's.
type request struct {
	Verb string `json:"verb"`
	// File is for verbApply, which with IfNew skips the file that was applied last.
	File  *graph.Definition `json:"file,omitempty"`
	IfNew bool              `json:"if_new,omitempty"`
	// Annex is for verbPrepare.
	Annex []byte `json:"annex,omitempty"`
}

const (
	verbApply   = "apply"   // to the leader
	verbAnnex   = "annex"   // to the leader, which answers with it
	verbPrepare = "prepare" // from the leader: this annex is about to be applied
	verbRefresh = "refresh" // from the leader: one has been
)

func (r request) encode() []byte {
	encoded, _ := json.Marshal(r) // a graph always encodes
	return encoded
}

// Answer serves another node's request.
func (m *member) Answer(ctx context.Context, encoded []byte) ([]byte, error) {
	var r request
	if err := json.Unmarshal(encoded, &r); err != nil {
		return nil, queue.ErrInvalid.Withf("the request of another node is not valid: %v", err)
	}
	switch s := m.leading.Load(); {
	case r.Verb == verbPrepare:
		return nil, m.prepare(r.Annex)
	case r.Verb == verbRefresh:
		return nil, m.fetchAnnex(ctx)
	case s == nil:
		return nil, errStopping()
	case r.Verb == verbAnnex:
		return m.shared.annex.Load().encoded, nil
	case r.Verb == verbApply && r.File != nil:
		return nil, m.applyFile(r.File, r.IfNew, func() error {
			_, err := s.apply(ctx, *r.File, graph.ApplyOptions{})
			return err
		})
	}
	return nil, queue.ErrInvalid.Withf("this node does not know the request %.40q: upgrade it", r.Verb)
}

// applyFile calls apply, on the leader, and notes which file that was. A node
// that starts with the noted file must not undo what has been changed since.
func (m *member) applyFile(file *graph.Definition, ifNew bool, apply func() error) error {
	sum := sha256.Sum256(append([]byte(m.node.ID()), request{File: file}.encode()...))
	if noted, err := m.node.Note(); err != nil || ifNew && bytes.Equal(noted, sum[:]) {
		return err
	}
	if err := apply(); err != nil {
		return err
	}
	return m.node.SetNote(sum[:])
}

// startService starts with this node's graph file, if that is new, so that no call meets an engine without its users.
func (m *member) startService(ctx context.Context, s *service) error {
	start := func(file *graph.Definition, encoded []byte) error {
		annex, err := config.DecodeAnnex(encoded)
		if err != nil {
			return err
		}
		if file != nil {
			m.prepareAll(ctx, encoded)
		}
		if err := m.adoptAnnex(encoded); err != nil {
			return err
		}
		return s.start(ctx, annex, file)
	}
	started := false
	if file := m.shared.unapplied.Load(); file != nil {
		if err := m.applyFile(file, true, func() error { started = true; return start(file, file.Annex) }); err != nil {
			return err
		}
		m.shared.unapplied.Store(nil)
	}
	if started {
		return nil
	}
	stored, err := s.env.Engine.Graph(ctx)
	if err != nil {
		return err
	}
	return start(nil, stored.Annex)
}

// prepareAll has every node register the annex's NATS accounts, before anything subscribes in them.
func (m *member) prepareAll(ctx context.Context, annex []byte) {
	if m.routes != nil && m.prepare(annex) == nil {
		m.node.TellOthers(ctx, request{Verb: verbPrepare, Annex: annex}.encode())
	}
}

func (m *member) prepare(encoded []byte) error {
	annex, err := config.DecodeAnnex(encoded)
	if err == nil {
		m.registerAccounts(annex)
	}
	return err
}

// publishAnnex returns once the nodes that are in reach go by the annex that was just applied.
func (m *member) publishAnnex(ctx context.Context, annex []byte) error {
	err := m.adoptAnnex(annex)
	m.node.TellOthers(ctx, request{Verb: verbRefresh}.encode())
	return err
}

func (m *member) adoptAnnex(encoded []byte) error {
	m.shared.adopting.Lock()
	defer m.shared.adopting.Unlock()
	return m.adopt(encoded)
}

// fetchAnnex asks under the lock, so that an earlier answer never replaces a later one.
func (m *member) fetchAnnex(ctx context.Context) error {
	m.shared.adopting.Lock()
	defer m.shared.adopting.Unlock()
	if m.node.Leads() {
		return nil
	}
	encoded, err := m.node.AskLeader(ctx, request{Verb: verbAnnex}.encode())
	if err != nil {
		return err
	}
	return m.adopt(encoded)
}

// adopt makes this node's listeners go by the annex. The lock is held.
func (m *member) adopt(encoded []byte) error {
	digest := fmt.Sprintf("%x", sha256.Sum256(encoded))
	if digest == m.shared.digest() {
		return nil
	}
	annex, err := config.DecodeAnnex(encoded)
	if err != nil {
		return err
	}
	if m.registerAccounts(annex) {
		m.node.RenewRoutes()
	}
	m.users.Set(annex.Users)
	m.shared.annex.Store(&knownAnnex{encoded, digest})
	m.shared.evictAt = time.Now().Add(evictDelay)
	return errors.Join(m.linkBridges(annex), m.doors.reconcile(m))
}

func (m *member) evictWhenDue() error {
	m.shared.adopting.Lock()
	defer m.shared.adopting.Unlock()
	if m.shared.evictAt.IsZero() || time.Now().Before(m.shared.evictAt) {
		return nil
	}
	m.shared.evictAt = time.Time{}
	return m.nats.evictUsers()
}

// follow gets the graph file applied, and keeps up with the leader's annex. It returns why it cannot.
func (m *member) follow(ctx context.Context) error {
	for ticks := time.Tick(followInterval); ; {
		if err := m.catchUp(ctx); err != nil && !wire.EngineGone(err) && ctx.Err() == nil {
			return err
		}
		m.doors.refuseWhileOutnumbered(m)
		if err := m.evictWhenDue(); err != nil {
			m.options.Logger.Error("cannot disconnect the users that were changed or removed", "error", err)
		}
		select {
		case <-ticks:
		case <-ctx.Done():
			return nil
		}
	}
}

func (m *member) catchUp(ctx context.Context) error {
	if m.leading.Load() == nil {
		leader, ok := m.node.LeaderReport()
		if !ok || leader.Annex == "" {
			return nil
		}
		if file := m.shared.unapplied.Load(); file != nil {
			if _, err := m.node.AskLeader(ctx, request{Verb: verbApply, File: file, IfNew: true}.encode()); err != nil {
				return fmt.Errorf("applying %s: %w", m.options.GraphFile, err)
			}
			m.shared.unapplied.Store(nil)
		}
		if !m.shared.settled.Load() || leader.Annex != m.shared.digest() {
			if err := m.fetchAnnex(ctx); err != nil || m.shared.digest() == "" {
				return err
			}
		}
	}
	if !m.shared.settled.Swap(true) {
		m.node.OpenRoutes()
	}
	return nil
}

// reload applies the graph file whether or not it has changed.
func (m *member) reload(ctx context.Context, file graph.Definition) error {
	_, err := m.node.AskLeader(ctx, request{Verb: verbApply, File: &file}.encode())
	return err
}
