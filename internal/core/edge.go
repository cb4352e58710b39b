package core

import (
	"bytes"
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/queue"
)

// An edgeRecord is what a consumer or producer has beyond a selector.
type edgeRecord struct {
	Producer bool          `json:"producer,omitempty"`
	Named    bool          `json:"named,omitempty"`
	Owner    string        `json:"owner,omitempty"`
	ID       string        `json:"id,omitempty"` // of the consumer's attachment, while it can be resumed
	Lease    time.Duration `json:"lease,omitempty"`
	Hold     bool          `json:"hold,omitempty"`
	Copy     bool          `json:"copy,omitempty"`
}

type edgeState struct {
	session *Session // nil while nobody is attached
	status  graph.EdgeStatus
}

// A Session is one attachment to a consumer or producer. Once it has ended,
// every command on it fails, whatever has become of the name.
type Session struct {
	// Sink is for the caller, and not used here.
	Sink Sink

	selector *selectorState
	err      error
	effect   int // where its outbox or account is in the effects, if it has one
}

// A Sink is where the caller takes a session's effects.
type Sink interface {
	Deliver(Outbox)
	Account(AccountChange)
	End(error)
}

func (c *Core) initEdge(s *selectorState) {
	s.edge = &edgeState{}
	if s.Edge.Producer {
		s.producer = &producerState{line: line{queue: s.target}}
		s.persistent = s.Edge.Named
		return
	}
	s.consumer = &consumerState{edge: s.edge}
	s.consumer.alarm.fire = func() { c.checkLeases(s) }
}

func (c *Core) checkEdgeLimit() error {
	if c.consumerCount+len(c.producers) >= c.options.MaxEdges {
		return queue.ErrLimit.Withf("the engine has %d consumers and producers, which is its limit: close or delete some, or raise the limit", c.options.MaxEdges)
	}
	return nil
}

// freeName returns a name for an edge that was given none.
func (c *Core) freeName(kind string, taken map[string]*selectorState) string {
	for {
		if name := kind + "-" + strconv.FormatUint(c.newID(), 10); taken[name] == nil {
			return name
		}
	}
}

func (c *Core) endSession(s *selectorState, err error) {
	if session := s.edge.session; session != nil {
		session.err, s.edge.session, s.edge.status = err, nil, graph.EdgeStatus{}
		c.effects.Ended = append(c.effects.Ended, Ending{session, err})
	}
}

// SetStatus records what an edge says of the world beyond it.
func (c *Core) SetStatus(session *Session, status graph.EdgeStatus) {
	if session.err == nil {
		session.selector.edge.status = status
	}
}

// stateSpace keeps an edge's state with its queue's messages, so that both last equally long.
func (s *selectorState) stateSpace() *space {
	if s.producer != nil {
		return s.target.space
	}
	return s.source.space
}

func stateKey(s *selectorState, key string) []byte {
	return append(makeKey(keyEdgeState, s.id), key...)
}

// State returns a named edge's state.
func (c *Core) State(session *Session) (map[string][]byte, error) {
	if session.err != nil {
		return nil, session.err
	}
	s, state := session.selector, map[string][]byte{}
	if prefix := stateKey(s, ""); s.stateKeys > 0 {
		s.stateSpace().scan(prefix, makeKey(keyEdgeState, s.id+1), func(key, value []byte) bool {
			state[string(key[len(prefix):])] = append([]byte{}, value...)
			return true
		})
	}
	return state, nil
}

// planState checks a change of state against its bounds, and returns the function that makes it.
func (c *Core) planState(s *selectorState, changes map[string][]byte) (apply func(), err error) {
	if len(changes) == 0 {
		return func() {}, nil
	}
	if !s.Edge.Named {
		return nil, queue.ErrInvalid.Withf("only a named producer or consumer keeps state: give it a name")
	}
	sp, keys, size := s.stateSpace(), s.stateKeys, s.stateBytes
	var changed []string
	for _, key := range slices.Sorted(maps.Keys(changes)) {
		if len(key) > edge.MaxStateKeyBytes {
			return nil, queue.ErrInvalid.Withf("a state key has %d bytes: use at most %d", len(key), edge.MaxStateKeyBytes)
		}
		old, value := sp.get(stateKey(s, key)), changes[key]
		if (old == nil) == (value == nil) && bytes.Equal(old, value) {
			continue
		}
		changed, size = append(changed, key), size+int64(len(value)-len(old))
		if old == nil {
			keys++
		} else if value == nil {
			keys--
		}
	}
	if keys > edge.MaxStateKeys || size > edge.MaxStateBytes {
		return nil, queue.ErrLimit.Withf("the state of %q would have %d keys and %d bytes, and the limit is %d and %d: delete keys that are no longer needed",
			s.Config.Name, keys, size, edge.MaxStateKeys, edge.MaxStateBytes)
	}
	if c.diskFull && size > s.stateBytes+4096 && sp == &c.durable {
		return nil, errDiskFull
	}
	return func() {
		for _, key := range changed {
			if value := changes[key]; value == nil {
				sp.delete(stateKey(s, key))
			} else {
				sp.set(stateKey(s, key), value)
			}
		}
		s.stateKeys, s.stateBytes = keys, size
		c.touchSelector(s)
	}, nil
}

func (c *Core) eraseState(s *selectorState) {
	if s.stateKeys == 0 {
		return
	}
	// Edges come and go by the thousand, and as many range deletions would slow every read.
	sp := s.stateSpace()
	var keys [][]byte
	sp.scan(stateKey(s, ""), makeKey(keyEdgeState, s.id+1), func(key, _ []byte) bool {
		keys = append(keys, bytes.Clone(key))
		return true
	})
	for _, key := range keys {
		sp.delete(key)
	}
	s.stateKeys, s.stateBytes = 0, 0
}

// checkReattach reports why the named edge s cannot be attached as asked.
func checkReattach(s *selectorState, its, asked *queueState, owner string) error {
	switch name := s.Config.Name; {
	case s.Edge == nil || !s.Edge.Named:
		return queue.ErrConflict.Withf("the name %q belongs to another selector: choose another", name)
	case s.Edge.Owner != owner:
		return queue.ErrConflict.Withf("the name %q belongs to another owner: choose another", name)
	case its != asked:
		return queue.ErrConflict.Withf("%q is an edge of queue %q: choose another name, or delete it first", name, its.Name)
	}
	return nil
}
