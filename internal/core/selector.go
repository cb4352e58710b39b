package core

import (
	"maps"
	"slices"

	"github.com/queuegraph/qengine/credit"
	"github.com/queuegraph/qengine/internal/suggest"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

// A selectorRecord is what is declared about a selector, a consumer or a
// producer. It is stored as JSON.
type selectorRecord struct {
	// Config has no target for a consumer, and only name and credit for a producer.
	Config   selector.Config `json:"config"`
	Source   uint64          `json:"source,omitempty"`
	Target   uint64          `json:"target,omitempty"`
	FromFile bool            `json:"from_file,omitempty"`
	// Deleted is set while consumers downstream still hold messages that it lent.
	Deleted bool        `json:"deleted,omitempty"`
	Edge    *edgeRecord `json:"edge,omitempty"`
}

// selectorBooks is a selector's stored counts.
type selectorBooks struct {
	account                      credit.Account
	copied, missed, filterErrors int64
	lastTag                      int64
	stateKeys, stateBytes        int64
}

// A selectorState is anything that is owed for messages or copies them: a
// selector, a consumer, a producer, or a publish that waits to be paid.
type selectorState struct {
	id uint64
	selectorRecord
	selectorBooks
	source *queueState // nil for a producer
	target *queueState // nil for a consumer, for "@address", and while dormant

	edge     *edgeState
	consumer *consumerState
	producer *producerState
	watch    *Publish

	// Derived from Config.
	trigger                       *selector.Trigger
	bounces, handsOver, byAddress bool

	route       *route
	seat        seat[*selectorState] // taken while it can take a message
	turn        uint64
	waitsFor    []*queueState // full queues that hold it up
	filterError string

	persistent, unbooked bool
}

func (c *Core) newSelector(id uint64, rec selectorRecord) *selectorState {
	s := &selectorState{id: id, selectorRecord: rec, persistent: true}
	s.seat.owner = s
	s.source, s.target = c.queuesByID[rec.Source], c.queuesByID[rec.Target]
	c.lenders[id] = s
	if rec.Edge != nil {
		c.initEdge(s)
	}
	s.derive()
	return s
}

// derive works out what follows from a Config that has passed its check.
func (s *selectorState) derive() {
	var err error
	s.trigger, err = selector.NewTrigger(s.Config.Match, s.Config.Filter)
	must(err)
	s.bounces = s.Config.Operation() == selector.Bounce
	s.handsOver = s.Config.PaysOnArrival()
	s.byAddress = s.Config.Target() == selector.ByAddress
	s.deriveWindow()
}

func (s *selectorState) deriveWindow() {
	fallback := credit.Default
	switch {
	case s.consumer != nil && s.copies():
		fallback = defaultCopyBuffer
	case s.consumer != nil:
		fallback = credit.DefaultConsumer
	case s.copies():
		fallback = 0
	}
	s.account.Window = credit.Window(s.Config.Credit, fallback)
}

func (s *selectorState) copies() bool { return s.Config.Copy != "" || s.Edge != nil && s.Edge.Copy }

// open reports whether the selector may lend, given room in its target.
func (s *selectorState) open() bool {
	if s.Config.Paused || s.account.Outstanding >= int64(s.account.Window) {
		return false
	}
	if s.consumer != nil {
		return s.consumer.canTake()
	}
	return s.target != nil || s.byAddress
}

// link puts s into the graph, and unlink takes it out.
func (c *Core) link(s *selectorState) {
	q := s.source
	c.selectors[s.Config.Name] = s
	q.outgoing[s.id] = s
	switch {
	case s.target != nil:
		s.target.incoming[s.id] = s
	case s.consumer == nil && !s.byAddress:
		c.dormant = append(c.dormant, s)
	}
	switch {
	case s.Config.When != "":
		if q.exceptionSelectors == nil {
			q.exceptionSelectors = map[selector.When]*selectorState{}
		}
		q.exceptionSelectors[s.Config.When] = s
		c.watchNames(q)
	case s.copies():
		q.copiers.Add(s.trigger, s)
		q.copierCount++
	default:
		c.joinRoute(s)
	}
	c.graphChanged(q)
}

func (c *Core) unlink(s *selectorState) {
	q := s.source
	delete(c.selectors, s.Config.Name)
	delete(q.outgoing, s.id)
	if s.target != nil {
		delete(s.target.incoming, s.id)
	} else {
		c.dormant = without(c.dormant, s)
	}
	switch {
	case s.Config.When != "":
		if q.exceptionSelectors[s.Config.When] == s { // an update may already have put another there
			delete(q.exceptionSelectors, s.Config.When)
		}
	case s.copies():
		q.copiers.Remove(s.trigger, s)
		q.copierCount--
	default:
		c.leaveRoute(s)
	}
	c.graphChanged(q)
}

// reconfigure changes a selector in place, and recalls nothing.
func (c *Core) reconfigure(s *selectorState, config selector.Config) {
	old := s.Config
	old.Credit, old.Paused = config.Credit, config.Paused
	if old == config {
		s.Config = config
		s.deriveWindow()
		c.refresh(s)
		if s.consumer != nil {
			c.resumeReplay(s)
		} else if s.producer == nil {
			c.graphChanged(s.source)
		}
	} else {
		c.unlink(s)
		s.Config = config
		s.derive()
		c.link(s)
	}
	c.saveSelector(s)
}

// graphChanged gives everything that waits on q another try.
func (c *Core) graphChanged(q *queueState) {
	c.wakeWaiters(q)
	c.reconsiderStalls(q)
}

func (c *Core) selectorNamed(name string) (*selectorState, error) {
	if s := c.selectors[name]; s != nil {
		return s, nil
	}
	return nil, queue.ErrNoSelector.Withf("there is no selector %.255q%s: stats lists them", name, suggest.Hint(name, maps.Keys(c.selectors)))
}

// inOrder returns a map's values by id, which is the order of their creation.
func inOrder[T any](byID map[uint64]T) []T {
	values := make([]T, 0, len(byID))
	for _, id := range slices.Sorted(maps.Keys(byID)) {
		values = append(values, byID[id])
	}
	return values
}

func without[T comparable](list []T, item T) []T {
	return slices.DeleteFunc(list, func(other T) bool { return other == item })
}
