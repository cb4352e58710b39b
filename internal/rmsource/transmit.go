package rmsource

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/queuegraph/qengine/internal/deadline"
	"github.com/queuegraph/qengine/internal/soap"
)

const (
	// slowestLink, in bytes a second, is what a request is allowed after its last
	// sign of progress: the buffers of sockets hide how far its end has come.
	slowestLink = 1024
	// leastLinger is how long a silent request keeps its lane, at least.
	leastLinger = 100 * time.Millisecond
	// replyAckDelay is how long the acknowledgement of a reply waits for a request to ride on.
	replyAckDelay = 200 * time.Millisecond
	// mutePolls is how many polls must bring nothing before the source closes to hear its acknowledgement.
	mutePolls = 3
)

type purpose int

const (
	forMessage purpose = iota
	forPoll
	forControl
)

// exchange is a request whose response has not come.
type exchange struct {
	purpose purpose
	entry   *entry
	number  uint64
	early   bool   // a lower number was unacknowledged when it was sent
	inTurn  bool   // the peer had taken the number before it
	gap     uint64 // the source's Gap when it was sent
	size    int
	started time.Time
	active  time.Time
	// stalled exchanges no longer hold a resend back. One is kept for each
	// request, since some peers never repeat a reply.
	stalled bool
}

// poller schedules AckRequested.
type poller struct {
	due      time.Time // zero when not polling
	polls    int       // since polling began
	empty    int       // polls in a row that brought no acknowledgement
	gapPolls int       // polls answered since Gap was set
	// mute says that the peer has left polls unanswered before.
	mute bool
}

func (s *Source) envelope() *soap.Envelope {
	env := &soap.Envelope{Dialect: s.Dialect, To: soap.Endpoint{Address: s.URL}}
	final := s.Phase != Open && s.RM != soap.RM10
	if s.Offer != "" && (len(s.Replied) > 0 || final) {
		env.Acks = []soap.Ack{{ID: s.Offer, Ranges: s.Replied[:min(len(s.Replied), 128)], Final: final, Buffer: soap.NoBuffer}}
	}
	s.replyAck = time.Time{}
	return env
}

func (s *Source) ownAddress() *soap.Endpoint {
	return &soap.Endpoint{Address: cmp.Or(s.AcksTo, s.Addressing.Anonymous())}
}

func (s *Source) send(now time.Time, x *exchange, env *soap.Envelope) {
	s.lastID++
	x.started, x.active, x.size, x.gap, s.active = now, now, len(env.Body), s.Gap, now
	s.exchanges[s.lastID] = x
	s.out.Requests = append(s.out.Requests, Request{s.lastID, env})
	s.wake(now, s.stallTime(x))
}

// Progress notes that bytes of an exchange moved at a time.
func (s *Source) Progress(id Exchange, at time.Time) {
	if x := s.exchanges[id]; x != nil && at.After(x.active) {
		x.active = at
	}
}

// patience is how long a silent request waits, whatever its size.
func (s *Source) patience() time.Duration { return max(s.Retry.Max, 2*s.timer.mean) }

func (s *Source) stallTime(x *exchange) time.Time {
	wait := s.patience() + time.Duration(x.size)*time.Second/slowestLink
	switch {
	case x.purpose != forMessage:
		wait = max(wait, 10*time.Second) // these have no other timer, so must outlast any round trip
	case s.find(x.number) != x.entry:
		wait = s.timer.timeout(0) // only its connection is still worth something
	}
	return x.active.Add(wait)
}

// expire gives up on exchanges that have been silent for too long.
func (s *Source) expire(now time.Time) {
	for _, id := range slices.Sorted(maps.Keys(s.exchanges)) {
		x := s.exchanges[id]
		wanted := x.purpose == forMessage && s.find(x.number) == x.entry
		if x.stalled && wanted || !s.wake(now, s.stallTime(x)) {
			continue
		}
		if wanted && !s.hasStalled(x.entry) {
			x.stalled = true
			x.entry.open--
			x.entry.due, x.entry.overdue = now, true
			continue
		}
		s.out.Cancel = append(s.out.Cancel, id)
		s.Complete(now, id, Result{Err: errSilent})
	}
}

func (s *Source) hasStalled(e *entry) bool {
	for _, x := range s.exchanges {
		if x.entry == e && x.stalled {
			return true
		}
	}
	return false
}

func (s *Source) inProgress(p purpose) (count int) {
	for _, x := range s.exchanges {
		if x.purpose == p && !x.stalled {
			count++
		}
	}
	return count
}

// takesNew reports whether the sequence still starts messages.
func (s *Source) takesNew(now time.Time) bool {
	return s.Gap == 0 && !s.finishing && (s.Retire.IsZero() || s.highest == 0 || !s.wake(now, s.Retire))
}

// number gives numbers to deliveries as far as the peer's window goes.
func (s *Source) number(now time.Time) {
	if !s.takesNew(now) {
		return
	}
	left := s.credit() - int(s.Numbered-s.highest)
	for _, e := range s.entries {
		if e.number > 0 {
			continue
		}
		if left <= 0 || !e.loaded {
			return
		}
		left--
		s.Numbered++
		e.number, e.AskAck = s.Numbered, left < 2
		s.remember(e)
	}
}

// freeLanes counts the messages that may start now. A request that has gone
// silent gives up its lane: the peer has it, and is working on it.
func (s *Source) freeLanes(now time.Time) int {
	free, linger := s.lanes.open, max(leastLinger, 2*s.timer.mean)
	for _, x := range s.exchanges {
		if x.purpose == forMessage && !s.wake(now, x.active.Add(linger)) {
			free--
		}
	}
	return free
}

func (s *Source) transmit(now time.Time) {
	free := s.freeLanes(now)
	for _, e := range s.entries {
		if e.number == 0 || !e.loaded || s.Gap > 0 && e.number > s.Gap {
			return
		}
		if e.sends == 0 && (s.credit() == 0 || !s.takesNew(now)) {
			return
		}
		if e.sends > 0 && !s.needsResend(now, e) {
			if s.poller.mute && !e.inTurn && e.number > s.Paid {
				return // it would discard the rest, and not say so
			}
			continue
		}
		if free <= 0 {
			return
		}
		free--
		s.sendMessage(now, e)
		s.wake(now, now.Add(max(leastLinger, 2*s.timer.mean)))
		if s.poller.mute && e.number > s.Paid {
			return
		}
	}
}

func (s *Source) needsResend(now time.Time, e *entry) bool {
	// What is acknowledged behind a gap is safe only once the gap closes in front of it.
	arrived := e.number <= s.Paid || s.acked.Has(e.number) && e.number != s.Paid+1
	switch {
	case arrived && (!s.awaitsReply(e) || s.AcksTo != ""):
		return false
	case e.open > 0:
		e.overdue = e.overdue || s.wake(now, e.sentAt.Add(s.timer.timeout(0)))
		return false
	case s.poller.mute && !arrived && !e.failed:
		return !e.inTurn
	case !s.wake(now, e.due):
		return false
	}
	e.overdue = e.overdue || !e.due.IsZero()
	return true
}

func (s *Source) sendMessage(now time.Time, e *entry) {
	env := s.envelope()
	env.Sequence, env.MessageID = &soap.Sequence{ID: s.ID, Number: e.number}, soap.DerivedID(s.ID, e.number)
	e.content.Fill(env)
	if e.AskAck {
		env.AckRequested = []string{s.ID}
	}
	if s.Offer != "" {
		env.ReplyTo = s.ownAddress()
	}
	if e.sends == 0 {
		e.sentAt = now
	} else {
		s.Counts.Resends++
	}
	e.sends++
	e.open++
	e.refused, e.failed, s.highest = false, false, max(s.highest, e.number)
	early, before := e.number > s.Paid+1, s.find(e.number-1)
	s.send(now, &exchange{purpose: forMessage, entry: e, number: e.number, early: early, inTurn: !early || before == nil || before.inTurn}, env)
	s.wake(now, e.sentAt.Add(s.timer.timeout(0)))
}

func (s *Source) wantsPolls() bool {
	if s.credit() == 0 || s.Gap > 0 {
		return true
	}
	return slices.ContainsFunc(s.entries, func(e *entry) bool { return e.overdue || s.poller.mute && e.sends > 0 })
}

// poll sends AckRequested while there is no credit or an acknowledgement is
// late, to keep the sequence alive, and to acknowledge replies.
func (s *Source) poll(now time.Time) {
	p := &s.poller
	if !s.wantsPolls() {
		p.due, p.polls = time.Time{}, 0
	} else if p.due.IsZero() {
		p.due = now.Add(s.FirstPoll)
	}
	due := deadline.Earliest(deadline.Earliest(p.due, s.replyAck), s.active.Add(s.Inactivity/2))
	if s.inProgress(forPoll) > 0 || !s.wake(now, due) {
		return
	}
	env := s.envelope()
	env.AckRequested, env.MessageID = []string{s.ID}, s.NewID()
	s.send(now, &exchange{purpose: forPoll}, env)
	if !p.due.IsZero() {
		p.polls++
		p.due = now.Add(doubled(s.FirstPoll, p.polls, s.LastPoll))
	}
}
