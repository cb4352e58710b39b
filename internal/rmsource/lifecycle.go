package rmsource

import (
	"slices"
	"time"

	"github.com/queuegraph/qengine/internal/soap"
)

const (
	// farewellTries bounds Close and Terminate when nothing depends on their answer.
	farewellTries = 5
	// controlPatience is how long a control exchange may be open before stats mention it.
	controlPatience = 2 * time.Second
	// ackInterval is how long peers usually batch the acknowledgements that they post.
	ackInterval = 200 * time.Millisecond
)

// control is the Create, Close or Terminate that is under way. Its repeats keep their identifiers.
type control struct {
	messageID string
	offer     string
	sentAt    time.Time
	due       time.Time
	tries     int
	overdue   bool // it has been unanswered for long enough to tell the operator
	// fruitless counts the sequences in a row that ended with nothing paid or dead-lettered.
	fruitless int
}

func (s *Source) enter(phase Phase) {
	if phase == Closing {
		// A number that was never sent is taken back, or the LastMessage's acknowledgement would pay for it.
		for _, e := range s.entries {
			if e.number > s.highest {
				s.forget(e)
				e.number = 0
			}
		}
		s.Numbered = s.highest
		if s.Last = s.highest; s.RM == soap.RM10 {
			s.Last++
			s.highest = s.Last
		}
	}
	for id, x := range s.exchanges {
		if x.purpose == forControl {
			delete(s.exchanges, id) // its response, which may be on its way, is of no more interest
			s.out.Cancel = append(s.out.Cancel, id)
		}
	}
	s.Phase, s.control, s.dirty = phase, control{fruitless: s.control.fruitless}, true
	s.poller.due = time.Time{}
}

func (s *Source) shouldClose(now time.Time) bool {
	if s.inProgress(forMessage) > 0 {
		return false
	}
	unsettled := func(e *entry) bool { return e.sends > 0 && (s.Gap == 0 || e.number < s.Gap) }
	switch {
	case s.finishing:
		return true
	case s.poller.mute && s.poller.empty > 0 && len(s.entries) > 0:
		return s.hasHadItsChance(now) // only closing makes this peer acknowledge
	case slices.ContainsFunc(s.entries, unsettled):
		return false
	case s.Gap > 0:
		return s.poller.gapPolls > 0
	}
	return !s.Retire.IsZero() && (s.highest > 0 || len(s.entries) == 0) && s.wake(now, s.Retire)
}

// hasHadItsChance reports whether all that the sequence can carry has reached the peer in order, or keeps failing.
func (s *Source) hasHadItsChance(now time.Time) bool {
	for _, e := range s.entries {
		switch {
		case s.Gap > 0 && e.number > s.Gap:
			return true
		case e.sends == 0:
			return s.credit() == 0 || !s.takesNew(now)
		case !e.inTurn && e.number > s.Paid:
			return e.failed && e.sends >= 2*farewellTries
		}
	}
	return true
}

func (s *Source) sendControl(now time.Time) {
	c := &s.control
	if s.inProgress(forControl) > 0 {
		c.overdue = c.overdue || s.wake(now, c.sentAt.Add(controlPatience))
		return
	}
	if s.Phase == Idle && (s.finishing || len(s.entries) == 0) || !s.wake(now, c.due) {
		return
	}
	if c.messageID == "" {
		c.messageID, c.offer = s.NewID(), s.NewID()
	}
	env := s.envelope()
	env.MessageID, env.ReplyTo = c.messageID, s.ownAddress()
	switch {
	case s.Phase == Idle:
		env.Kind, env.Control.AcksTo = soap.Create, s.ownAddress()
		if s.Replies != "" {
			env.Control.Offer, env.Control.Incomplete = &soap.Offer{ID: c.offer, Endpoint: s.ownAddress()}, "NoDiscard"
		}
	case s.Phase == Closing && s.RM == soap.RM10:
		env.Sequence, env.ReplyTo = &soap.Sequence{ID: s.ID, Number: s.Last, Last: true}, nil
		env.MessageID, env.AckRequested = soap.DerivedID(s.ID, s.Last), []string{s.ID}
	case s.Phase == Closing:
		env.Kind, env.Control = soap.Close, soap.Control{ID: s.ID, LastNumber: s.Last}
	default:
		env.Kind, env.Control = soap.Terminate, soap.Control{ID: s.ID, LastNumber: s.Last}
	}
	c.sentAt = now
	c.tries++
	s.wake(now, now.Add(controlPatience))
	s.send(now, &exchange{purpose: forControl}, env)
}

// controlDone takes the end of a control exchange that did not itself change the phase.
func (s *Source) controlDone(now time.Time, r Result) {
	c := &s.control
	c.due = now.Add(s.timer.timeout(c.tries - 1))
	if s.Phase == Idle {
		if r.Err == nil && r.fault() == nil && s.AcksTo == "" {
			s.trouble = "the peer answered CreateSequence without a sequence: check that WS-RM " + string(s.RM) + " is enabled there"
		}
		return
	}
	// A peer that cannot be reached may know of messages that would otherwise be sent twice.
	inDoubt := r.Err != nil && !s.Final && slices.ContainsFunc(s.entries, func(e *entry) bool { return e.sends > 0 })
	// In 1.0 the LastMessage is acknowledged like any other, and Terminate has no answer.
	heard := r.Err == nil && s.RM == soap.RM10 && (s.Phase == Terminating || s.poller.mute || s.acked.Has(s.Last) || s.Paid+1 < s.Last)
	if heard || r.fault() != nil || c.tries >= farewellTries && !inDoubt {
		s.advance(now)
	}
}

func (s *Source) advance(now time.Time) {
	if s.Phase == Closing {
		s.enter(Terminating)
	} else {
		s.leave(now)
	}
}

func (s *Source) created(now time.Time, env *soap.Envelope) {
	if s.Phase != Idle || s.control.tries == 0 || env.RelatesTo != "" && env.RelatesTo != s.control.messageID {
		return
	}
	roundTrip := now.Sub(s.control.sentAt)
	if s.AcksTo != "" {
		roundTrip += ackInterval
	}
	s.sequence = sequence{ID: env.Control.ID, RoundTrip: roundTrip}
	// CXF declines an offer with an Accept that is addressed to "none".
	if accept := env.Control.AcksTo; s.Replies != "" && accept != nil && !soap.IsNone(accept.Address) {
		s.Offer = s.control.offer
	}
	if env.Control.Expires > 0 {
		s.Retire = s.control.sentAt.Add(env.Control.Expires * 3 / 4)
	}
	s.timer.start(roundTrip)
	s.trouble = ""
	s.Counts.Sequences++
	s.enter(Open)
}

// leave forgets the sequence. What is unpaid goes out on the next one, in order.
func (s *Source) leave(now time.Time) {
	for _, e := range slices.Clone(s.entries) {
		if e.number == 0 {
			continue
		}
		switch {
		case e.number <= s.Paid && s.awaitsReply(e):
			s.reject(e, "the peer acknowledged this request, but the sequence ended without its reply")
		case e.number <= s.Paid:
			s.settlement().Ack = append(s.settlement().Ack, e.Tag)
			s.drop(e)
		default:
			s.forget(e)
			if e.sends > 0 && (!s.Final || s.acked.Has(e.number)) {
				s.Counts.PossibleDuplicates++
			}
			*e = entry{numbering: numbering{Tag: e.Tag}, loaded: e.loaded, content: e.content, id: e.id, replyTo: e.replyTo}
		}
	}
	for id := range s.exchanges {
		s.out.Cancel = append(s.out.Cancel, id)
	}
	slices.Sort(s.out.Cancel)
	clear(s.exchanges)
	next := control{}
	if s.Paid == 0 && s.Gap == 0 && len(s.entries) > 0 {
		next = control{fruitless: s.control.fruitless + 1, due: now.Add(s.timer.timeout(s.control.fruitless))}
	}
	s.sequence, s.control, s.dirty = sequence{}, next, true
	s.window, s.acked, s.highest, s.replyAck = s.Window, nil, 0, time.Time{}
	s.poller, s.lanes.open = poller{mute: s.poller.mute}, 1
}
