package core

import (
	"strings"

	"github.com/queuegraph/qengine/internal/record"
	"github.com/queuegraph/qengine/selector"
)

// A route is the ordinary MOVE and BOUNCE selectors of a queue that match the
// same messages. A thousand workers share one, so a message is matched once.
type route struct {
	key     routeKey
	queue   *queueState
	trigger *selector.Trigger
	members map[uint64]*selectorState
	ready   ring[*selectorState] // the members that can take a message, in turn
	active  bool                 // it is in the queue's active list

	// todo covers every ready message that matches, and may cover more.
	todo spans
	// unseen is what the queue held when the route was made, and it has not looked at yet.
	unseen spans
	// wanted holds the names that an "@address" route did not find. Past
	// mostWanted it wants any.
	wanted   map[string]bool
	wantsAny bool
}

const mostWanted = 1024

type routeKey struct {
	match, filter string
	consumers     bool
	// addressed is the selector, if its target is "@address": its match depends on its operation.
	addressed *selectorState
}

func (k routeKey) conditional() bool { return k.match != "" || k.filter != "" || k.addressed != nil }

// routing is a queue's routes.
type routing struct {
	routes map[routeKey]*route
	index  selector.Index[*route]
	// plain lists the routes that match everything, and conditional counts the rest.
	plain       []*route
	conditional int
	// queueTakers counts the members that are not consumers.
	queueTakers int
	dispatcher  dispatcher
}

func (c *Core) joinRoute(s *selectorState) {
	q := s.source
	key := routeKey{match: s.Config.Match, filter: s.Config.Filter, consumers: s.consumer != nil}
	if s.byAddress {
		key.addressed = s
	}
	r := q.routes[key]
	if r == nil {
		r = &route{key: key, queue: q, trigger: s.trigger, members: map[uint64]*selectorState{}, todo: q.everything(), unseen: q.everything()}
		if q.routes == nil {
			q.routes = map[routeKey]*route{}
		}
		q.routes[key] = r
		q.index.Add(r.trigger, r)
		if key.conditional() {
			q.conditional++
		} else {
			q.plain = append(q.plain, r)
		}
		if s.byAddress {
			c.addressed = append(c.addressed, r)
		}
	}
	if s.consumer == nil {
		q.queueTakers++
	}
	r.members[s.id], s.route, s.waitsFor = s, r, nil
	c.refresh(s)
}

func (c *Core) leaveRoute(s *selectorState) {
	q, r := s.source, s.route
	if s.seat.taken() {
		r.ready.remove(&s.seat)
	}
	if s.consumer == nil {
		q.queueTakers--
	}
	c.stopWaiting(s, s.waitsFor)
	s.route, s.waitsFor = nil, nil
	if delete(r.members, s.id); len(r.members) > 0 {
		return
	}
	delete(q.routes, r.key)
	q.index.Remove(r.trigger, r)
	if r.key.conditional() {
		q.conditional--
	} else {
		q.plain = without(q.plain, r)
	}
	if s.byAddress {
		c.addressed = without(c.addressed, r)
	}
}

// refresh seats a selector at the back of its route's rota when it can take a
// message, and unseats it when it cannot.
func (c *Core) refresh(s *selectorState) {
	r := s.route
	if r == nil {
		// An exception selector that was an ordinary one may have had its window full of earlier loans.
		if s.Config.When != "" && !s.Deleted && s.open() {
			c.graphChanged(s.source)
		}
		return
	}
	switch can := s.waitsFor == nil && s.open(); {
	case can == s.seat.taken():
	case can:
		c.turn++
		s.turn = c.turn
		r.ready.pushBack(&s.seat)
		c.activate(r)
	default:
		r.ready.remove(&s.seat)
	}
}

// activate has the route's to-do list worked off, if there is somebody to take it.
func (c *Core) activate(r *route) {
	if !r.active && len(r.todo) > 0 && !r.ready.empty() {
		r.active = true
		d := &r.queue.dispatcher
		d.active = append(d.active, r)
		c.schedule(d)
	}
}

// matching returns the routes of q that match a message. known is one that is
// known to. On arrival, a filter that fails is counted.
func (c *Core) matching(q *queueState, m *subject, known *route, arrival bool) []*route {
	if q.conditional == 0 && q != c.deadLetter {
		return q.plain
	}
	candidates := q.index.AppendMatches(nil, c.contentOf(m).rec.Address())
	matches := candidates[:0]
	for _, r := range candidates {
		if r == known || c.passes(r, m, arrival) {
			matches = append(matches, r)
		}
	}
	return matches
}

// passes reports whether r takes a message whose address it matches.
func (c *Core) passes(r *route, m *subject, count bool) bool {
	if r.queue == c.deadLetter && !r.key.consumers && c.contentOf(m).rec.Has(record.Looping) {
		return false
	}
	if r.key.filter != "" {
		ok, err := r.trigger.Passes(c.candidateOf(m))
		if err != nil && count {
			for _, s := range inOrder(r.members) {
				c.countFilterError(s, err)
			}
		}
		if !ok {
			return false
		}
	}
	if s := r.key.addressed; s != nil {
		target, name := c.resolve(s, c.contentOf(m).rec)
		if target == nil && name != "" && !r.wantsAny && !r.wanted[name] {
			r.want(name)
		}
		return target != nil
	}
	return true
}

func (r *route) want(name string) {
	if r.wanted == nil {
		r.wanted = map[string]bool{}
	}
	r.wanted[strings.Clone(name)] = true
	r.wantsAny = len(r.wanted) >= mostWanted
}

// queueAppeared has "@address" look again at the messages that named the queue.
func (c *Core) queueAppeared(q *queueState) {
	c.namesChanged()
	for _, r := range c.addressed {
		if r.wantsAny || r.wanted[q.Name] || q.config.Mailbox && len(r.wanted) > 0 {
			r.todo, r.wanted, r.wantsAny = r.queue.everything(), nil, false
			c.activate(r)
			c.reconsiderStalls(r.queue) // what was parked as unroutable may match now
		}
	}
}

// watchesNames reports whether the way of q's exceptions depends on which queues exist.
func (q *queueState) watchesNames() bool {
	for _, s := range q.exceptionSelectors {
		if s.byAddress {
			return true
		}
	}
	return q.Closing != nil && q.Closing.Target != "" && q.count > 0
}

func (c *Core) watchNames(q *queueState) {
	if q.watchesNames() {
		if c.nameWatchers == nil {
			c.nameWatchers = map[uint64]*queueState{}
		}
		c.nameWatchers[q.id] = q
	}
}

// namesChanged gives another try to what waits in the queues that watch names.
func (c *Core) namesChanged() {
	for _, q := range inOrder(c.nameWatchers) {
		if c.graphChanged(q); !q.watchesNames() {
			delete(c.nameWatchers, q.id)
		}
	}
}

// resolve returns the queue that s sends rec to, or nil. For "@address" it also
// returns the name that it looked for.
func (c *Core) resolve(s *selectorState, rec record.Record) (*queueState, string) {
	if !s.byAddress {
		return s.target, ""
	}
	name := rec.Address()
	if s.bounces && rec.ReturnAddress() != "" {
		name = rec.ReturnAddress()
	} else if s.source == c.deadLetter && !rec.Has(record.HadReturn) {
		return nil, ""
	}
	if target := c.addressee(name); target != s.source {
		return target, name
	}
	return nil, ""
}

func (c *Core) countFilterError(s *selectorState, err error) {
	s.filterErrors++
	s.filterError = err.Error()
	c.touchSelector(s)
}
