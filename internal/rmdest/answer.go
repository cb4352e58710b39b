package rmdest

import (
	"maps"
	"slices"
	"time"

	"github.com/queuegraph/qengine/internal/deadline"
	"github.com/queuegraph/qengine/internal/soap"
)

const (
	ackInterval   = 200 * time.Millisecond
	firstRetry    = time.Second
	greatestRetry = 30 * time.Second
)

// ackSchedule says when an addressable AcksTo is next called.
type ackSchedule struct {
	due      time.Time
	atZero   bool // the latest acknowledgement had no buffer remaining
	failures int
}

func retryAfter(tries int) time.Duration { return min(firstRetry<<min(tries, 8), greatestRetry) }

// Acknowledgement returns an envelope with only the current acknowledgement.
func (s *Sequence) Acknowledgement(c Conditions) *soap.Envelope {
	ack := soap.Ack{ID: s.ID, Ranges: s.received, Final: s.Closed, Buffer: soap.NoBuffer}
	if c.FlowControl {
		ack.Buffer = s.BufferRemaining(c)
	}
	env := &soap.Envelope{Dialect: s.Dialect}
	if len(s.received) > 0 || !s.NoEmptyAcks {
		env.Acks = []soap.Ack{ack}
	}
	return env
}

// Answer returns the HTTP response to a message or an AckRequested, once what
// it changed is durable. Nil is an empty 202.
func (s *Sequence) Answer(c Conditions, request *soap.Envelope) *soap.Envelope {
	if s.AcksTo != nil {
		delay := ackInterval
		if slices.Contains(request.AckRequested, s.ID) && request.Sequence == nil {
			delay = 0
		}
		s.acks.due = deadline.Earliest(s.acks.due, c.Now.Add(delay))
	}
	if request.Sequence != nil && s.Offer != "" {
		// To a request, a bare acknowledgement says that there will be no reply.
		n := request.Sequence.Number
		x, isRequest := s.exchanges[n]
		switch {
		case x.Number > 0 && x.ReplyTo.Anonymous():
			return s.replyEnvelope(c, x)
		case isRequest, !s.received.Has(n):
			return nil
		case n == s.Last && s.EmptyLast && s.AcksTo == nil:
			return s.lastReply(c)
		}
	}
	if env := s.Acknowledgement(c); s.AcksTo == nil && len(env.Acks) > 0 {
		return env
	}
	return nil
}

func (s *Sequence) lastReply(c Conditions) *soap.Envelope {
	if s.LastReply == 0 && s.received.Prefix() == s.Last {
		return nil // a reply is still awaited
	}
	env := s.Acknowledgement(c)
	if s.LastReply > 0 {
		env.Sequence = &soap.Sequence{ID: s.Offer, Number: s.LastReply, Last: true}
	}
	return env
}

// Farewell returns the answer to Close or Terminate, once the sequence is closed. Nil is an empty 202.
func (s *Sequence) Farewell(c Conditions, request *soap.Envelope) *soap.Envelope {
	env := s.Acknowledgement(c)
	env.RelatesTo, env.Control.ID = request.MessageID, s.ID
	switch {
	case request.Kind == soap.Close:
		env.Kind = soap.CloseResponse
	case s.RM != soap.RM10:
		env.Kind = soap.TerminateResponse
	case s.Offer != "":
		env.Kind, env.Control.ID, env.RelatesTo = soap.Terminate, s.Offer, ""
		if s.AcksTo != nil {
			env.To = *s.AcksTo
		}
	default:
		return nil
	}
	return env
}

// PostedLast returns the LastMessage of the replies to an addressable peer, or
// nil. WCF takes the Terminate of those replies only after it.
func (s *Sequence) PostedLast(c Conditions) *soap.Envelope {
	if s.AcksTo == nil || s.LastReply == 0 {
		return nil
	}
	env := s.lastReply(c)
	env.To = *s.AcksTo
	return env
}

// WaitsAtZero reports whether a payment would make a callback due.
func (s *Sequence) WaitsAtZero() bool { return s.acks.atZero && !s.Closed }

// Callbacks returns what is due to be posted to the peer's own addresses.
func (s *Sequence) Callbacks(c Conditions) (due []*soap.Envelope) {
	if s.AcksTo != nil {
		leftZero := s.WaitsAtZero() && s.BufferRemaining(c) > 0
		if leftZero || !s.acks.due.IsZero() && !c.Now.Before(s.acks.due) {
			s.acks.due, s.acks.atZero = time.Time{}, c.FlowControl && s.BufferRemaining(c) == 0
			if env := s.Acknowledgement(c); len(env.Acks) > 0 {
				env.To = *s.AcksTo
				due = append(due, env)
			}
		}
	}
	if len(s.exchanges) == 0 {
		return due
	}
	for _, n := range slices.Sorted(maps.Keys(s.exchanges)) {
		if x := s.exchanges[n]; x.Number > 0 && !x.ReplyTo.Anonymous() && !c.Now.Before(x.due) {
			env := s.replyEnvelope(c, x)
			env.AckRequested = []string{s.Offer}
			due = append(due, env)
			x.due, x.tries = c.Now.Add(retryAfter(x.tries)), x.tries+1
			s.exchanges[n] = x
		}
	}
	return due
}

// CalledBack takes the outcome of posting what Callbacks returned. A peer at
// zero waits for an acknowledgement, so one that failed is sent again.
func (s *Sequence) CalledBack(now time.Time, ok bool) {
	if ok || s.AcksTo == nil {
		s.acks.failures = 0
		return
	}
	s.acks.due = deadline.Earliest(s.acks.due, now.Add(retryAfter(s.acks.failures)))
	s.acks.failures++
}

// NextCallback returns when Callbacks next has something, or the zero time.
func (s *Sequence) NextCallback() time.Time {
	next := s.acks.due
	for _, x := range s.exchanges {
		if x.Number > 0 && !x.ReplyTo.Anonymous() {
			next = deadline.Earliest(next, x.due)
		}
	}
	return next
}
