package core_test

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/queuegraph/qengine/deadletter"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

// The reference model is the rules of docs/model.md and docs/delivery.md with no
// thought for speed: a list of messages, each with the queues that it is lent
// through. Counts, credit and groups are worked out from that list when needed.
//
// A command changes the world at once. What follows by itself is a set of moves
// that may happen in any order, so the model says nothing of how the core
// schedules its work. It leaves cycles, filters, limits on bytes and overflow by
// address to the scripts.

type world struct {
	now       time.Duration
	queues    []refQueue    // with deleted ones, by id
	selectors []refSelector // likewise, and with consumers
	messages  []*refMessage
	copies    []refCopy // made, and not yet in their target
	arrivals  int

	accepted, copied, processed, discarded int64
}

const (
	deadLetterID = 0
	nobody       = -1
	byAddress    = -2
)

type refQueue struct {
	queue.Config
	name    string
	history []string
	ids     map[string]time.Duration // until when
	line    []refMessage             // publishes that wait for room
	deleted bool
	// Where the messages of a deleted queue go.
	discards, destroyed, bounces bool
	heir                         string
}

type refSelector struct {
	selector.Config
	from, to             int // to is nobody for a consumer
	window               int
	deleted              bool
	lent, paid, returned int64

	named, remote, attached bool
	lastSeen, absentUntil   time.Duration
}

type envelope struct {
	address, returnAddress    string
	savedAddress, savedReturn string
	reason                    deadletter.Reason
	failedIn                  string
}

// A stop is a message's place in one queue.
type stop struct {
	envelope
	queue, via, arrival, attempts int
	expires                       time.Duration
	suspect, spared               bool
	lapsed                        receipt // the delivery that may still be acked late
}

type receipt struct {
	consumer int
	tag      uint64
}

type refMessage struct {
	body, id, group string
	priority        int
	isCopy          bool
	confirmed       bool   // its sender knows that it is safe
	stops           []stop // from its home down to where it is

	state       queue.State // at its last stop, where Ready includes Blocked
	due         time.Duration
	raised      deadletter.Reason // why it is parked
	hand        receipt
	deadline    time.Duration
	accompanied bool
}

type refCopy struct {
	refMessage
	to int
}

func (m *refMessage) last() *stop { return &m.stops[len(m.stops)-1] }

// lifted returns m as a message with no lenders.
func (m *refMessage) lifted() refMessage {
	out := refMessage{body: m.body, group: m.group, priority: m.priority, stops: []stop{*m.last()}}
	if m.state == queue.Delayed {
		out.due = m.due
	}
	return out
}

func (w *world) clone() *world {
	c := *w
	c.queues, c.selectors, c.copies, c.messages = slices.Clone(w.queues), slices.Clone(w.selectors), slices.Clone(w.copies), nil
	for i := range c.queues {
		q := &c.queues[i]
		q.history, q.line, q.ids = slices.Clone(q.history), slices.Clone(q.line), maps.Clone(q.ids)
	}
	for _, m := range w.messages {
		twin := *m
		twin.stops = slices.Clone(m.stops)
		c.messages = append(c.messages, &twin)
	}
	return &c
}

func (w *world) queueNamed(name string) int {
	return slices.IndexFunc(w.queues, func(q refQueue) bool { return q.name == name && !q.deleted })
}

func (w *world) selectorsWhere(wanted func(*refSelector) bool) (ids []int) {
	for id := range w.selectors {
		if s := &w.selectors[id]; !s.deleted && wanted(s) {
			ids = append(ids, id)
		}
	}
	return ids
}

func (s *refSelector) rivals(other refSelector) bool {
	return !other.deleted && other.from == s.from && other.When == s.When
}

func (w *world) exceptionSelector(at *stop, when selector.When) int {
	return slices.IndexFunc(w.selectors, func(s refSelector) bool { return !s.deleted && s.When == when && w.matches(&s, at) })
}

// target returns the queue that s would send a message to, or nobody.
func (w *world) target(s *refSelector, e envelope) int {
	if s.to != byAddress {
		return s.to
	}
	if s.Bounce != "" {
		e.bounce()
	}
	return w.queueNamed(e.address)
}

func (s *refSelector) takes() bool { return s.When == "" && s.Copy == "" }
func (w *world) matches(s *refSelector, at *stop) bool {
	return s.from == at.queue && (s.Match == "" || s.Match == at.address) && (s.to == nobody || w.target(s, at.envelope) != nobody)
}

// A place is a message with one of its stops.
type place struct {
	*refMessage
	*stop
}

// contents returns what a queue holds, in the order of lending.
func (w *world) contents(q int) (places []place) {
	for _, m := range w.messages {
		for i := range m.stops {
			if m.stops[i].queue == q {
				places = append(places, place{m, &m.stops[i]})
			}
		}
	}
	slices.SortFunc(places, func(a, b place) int { return cmp.Or(b.priority-a.priority, a.arrival-b.arrival) })
	return places
}

func (w *world) hasRoom(q int) bool { return int64(len(w.contents(q))) < w.queues[q].Limit }

func (w *world) blocked(m *refMessage) bool {
	return m.group != "" && slices.ContainsFunc(w.contents(m.last().queue), func(p place) bool {
		return p.group == m.group && p.arrival < m.last().arrival
	})
}

// loans returns the messages that a selector or consumer has lent and is not paid for.
func (w *world) loans(s int) (out []*refMessage) {
	for _, m := range w.messages {
		if m.state == queue.Lent && m.hand.consumer == s || slices.ContainsFunc(m.stops, func(at stop) bool { return at.via == s }) {
			out = append(out, m)
		}
	}
	slices.SortStableFunc(out, func(a, b *refMessage) int { return cmp.Compare(a.hand.tag, b.hand.tag) })
	return out
}

func (w *world) mayLend(id int) bool {
	if id == nobody {
		return false
	}
	s, loans := &w.selectors[id], w.loans(id)
	if s.to == nobody && (!s.attached || slices.ContainsFunc(loans, func(m *refMessage) bool { return m.last().suspect })) {
		return false
	}
	return !s.Paused && len(loans) < s.window
}

func (e *envelope) save() { e.savedAddress, e.savedReturn = e.address, e.returnAddress }

func (e *envelope) bounce() {
	if e.reason == "" {
		e.save()
	}
	e.address, e.returnAddress = cmp.Or(e.returnAddress, e.address), ""
}

// A trip is a message on its way to becoming some queue's own.
type trip struct {
	refMessage
	at      stop
	through []int
}

func tripOf(m refMessage) trip { return trip{refMessage: m, at: m.stops[0]} }

func (t trip) to(q int, bounces bool) trip {
	if t.at.queue = q; bounces || q == deadLetterID {
		t.at.bounce()
	}
	return t
}

func (w *world) via(t trip, id int) trip {
	t.through = append(slices.Clip(t.through), id)
	return t.to(w.target(&w.selectors[id], t.at.envelope), w.selectors[id].Bounce != "")
}

func (t trip) raise(why deadletter.Reason, where string) trip {
	t.at = stop{envelope: t.at.envelope, queue: t.at.queue}
	t.at.save()
	t.at.reason, t.at.failedIn, t.isCopy = why, where, false
	if why != deadletter.Overflow {
		t.due = 0
	}
	return t
}

// raiseThrough sends a trip through one of its queue's exception selectors, and on to where there is room.
func (w *world) raiseThrough(t trip, when selector.When, why deadletter.Reason) (trip, bool) {
	s := w.exceptionSelector(&t.at, when)
	if !w.mayLend(s) {
		return t, false
	}
	return w.findRoom(w.via(t.raise(why, w.queues[t.at.queue].name), s))
}

func (w *world) findRoom(t trip) (trip, bool) {
	if w.hasRoom(t.at.queue) {
		return t, true
	}
	return w.raiseThrough(t, selector.Overflow, deadletter.Overflow)
}

func (w *world) findRoomOrDivert(t trip) (trip, bool) {
	if roomy, ok := w.findRoom(t); ok {
		return roomy, true
	}
	return w.raiseThrough(t, selector.DeadLetter, deadletter.Overflow)
}

// land ends a trip. confirmed says that the sender was already told that the message is safe.
func (w *world) land(t trip, confirmed bool) {
	for _, s := range t.through {
		w.selectors[s].lent++
		w.selectors[s].paid++
	}
	m := &t.refMessage
	m.stops, w.messages = nil, append(w.messages, m)
	w.enter(m, t.at, nobody)
	if m.due > w.now {
		m.state = queue.Delayed
	} else {
		w.arrive(m, confirmed || len(t.through) > 0)
	}
}

func (w *world) enter(m *refMessage, at stop, via int) {
	w.arrivals++
	at.via, at.arrival, at.lapsed = via, w.arrivals, receipt{}
	if ttl := w.queues[at.queue].TTL; ttl > 0 && (at.expires == 0 || w.now+ttl < at.expires) {
		at.expires = w.now + ttl
	}
	m.stops = append(m.stops, at)
}

func (w *world) arrive(m *refMessage, confirmed bool) {
	m.state, m.confirmed = queue.Ready, confirmed
	var targets []int
	for _, id := range w.selectorsWhere(func(s *refSelector) bool { return s.Copy != "" && !s.Paused && w.matches(s, m.last()) }) {
		if to := w.target(&w.selectors[id], m.last().envelope); !slices.Contains(targets, to) {
			twin := m.lifted()
			twin.isCopy, twin.stops[0] = true, stop{envelope: m.last().envelope, expires: m.last().expires}
			targets, w.copies = append(targets, to), append(w.copies, refCopy{twin, to})
			w.copied++
		}
	}
	w.carryOut(w.judge(m.last(), confirmed), m)
}

type verdict int

const (
	stays verdict = iota
	goesToDefault
	isProcessed
	isUnroutable
	isDiscarded
)

// judge is rules 4 and 5.
func (w *world) judge(at *stop, confirmed bool) verdict {
	q := &w.queues[at.queue]
	some := func(wanted func(*refSelector) bool) bool {
		return len(w.selectorsWhere(func(s *refSelector) bool { return s.from == at.queue && s.takes() && wanted(s) })) > 0
	}
	switch {
	case some(func(s *refSelector) bool { return w.matches(s, at) }):
		return stays
	case w.exceptionSelector(at, selector.Default) != nobody:
		return goesToDefault
	case q.Topic:
		return isProcessed
	case q.Unmatched == queue.Hold || at.queue == deadLetterID:
		return stays
	case q.Unmatched == queue.Reject:
		return isUnroutable
	case !some(func(s *refSelector) bool { return s.to != nobody || !confirmed }):
		return stays
	case q.Unmatched == queue.Discard:
		return isDiscarded
	}
	return isUnroutable
}

func (w *world) carryOut(v verdict, m *refMessage) {
	switch v {
	case stays:
		m.state = queue.Ready
	case goesToDefault, isUnroutable:
		m.park(deadletter.Unroutable)
	case isProcessed:
		w.process(m)
	case isDiscarded:
		w.discard(m)
	}
}

func (m *refMessage) park(why deadletter.Reason) { m.state, m.raised = queue.Parked, why }

func (w *world) process(m *refMessage) { w.processed++; w.pay(m, true) }
func (w *world) discard(m *refMessage) { w.discarded++; w.pay(m, false) }

// pay takes a message out of every queue on its way. The last remembers it only if it ended well there.
func (w *world) pay(m *refMessage, well bool) {
	for i, at := range m.stops {
		if q := &w.queues[at.queue]; well || i < len(m.stops)-1 {
			q.history = append(q.history, m.body)
			q.history = q.history[max(0, len(q.history)-int(q.History)):]
		}
		if at.via != nobody {
			w.selectors[at.via].paid++
		}
	}
	w.messages = slices.DeleteFunc(w.messages, func(other *refMessage) bool { return other == m })
}

// cut returns a message to its stop number keep-1.
func (w *world) cut(m *refMessage, keep int) {
	for _, at := range m.stops[keep:] {
		if at.via != nobody {
			w.selectors[at.via].returned++
		}
	}
	m.stops, m.state = m.stops[:keep], queue.Ready
}

// goHome returns a message to the source of the highest deleted selector that it came through.
func (w *world) goHome(m *refMessage) (moved bool) {
	i := slices.IndexFunc(m.stops, func(at stop) bool { return at.via != nobody && w.selectors[at.via].deleted })
	if i > 0 {
		home, last := &m.stops[i-1], m.last()
		home.attempts, home.suspect, home.spared = last.attempts, last.suspect, last.spared
		w.cut(m, i)
	}
	return i > 0
}

func (w *world) exhausted(at *stop) bool {
	most := w.queues[at.queue].MaxAttempts
	return at.queue != deadLetterID && most > 0 && at.attempts >= most && !at.spared
}

func (w *world) retry(m *refMessage, delay time.Duration) {
	if m.state = queue.Ready; delay > 0 {
		m.state, m.due = queue.Retrying, w.now+delay
	}
}

// lapse takes a message out of its consumer's hand unpaid.
func (w *world) lapse(m *refMessage) {
	w.selectors[m.hand.consumer].returned++
	m.last().lapsed, m.hand, m.state = m.hand, receipt{}, queue.Ready
}

func (w *world) giveBack(m *refMessage) {
	w.lapse(m)
	w.goHome(m)
}

// fail counts a failed attempt. One that others may have caused is not its last, up to a bound.
func (w *world) fail(m *refMessage, accompanied bool, delay time.Duration) {
	w.lapse(m)
	at := m.last()
	at.attempts++
	at.spared = accompanied && (!at.suspect || at.attempts < w.queues[at.queue].MaxAttempts+3)
	at.suspect = at.suspect || accompanied
	if !w.goHome(m) && w.exhausted(at) {
		m.park(deadletter.MaxAttempts)
	} else {
		w.retry(m, delay)
	}
}
