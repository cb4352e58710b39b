// Package rmdest is the destination's side of one WS-RM sequence, as a state
// machine with no clock, goroutine or I/O.
//
// A method that changes what is durable adds to an [edge.Handover]. The caller
// runs such methods on a [Sequence.Clone], commits the handover to the
// sequence's producer, and only then keeps the clone and answers the peer. So
// nothing is acknowledged before it is durable, and a refusal leaves no trace.
package rmdest

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/internal/deadline"
	"github.com/queuegraph/qengine/internal/rmmessage"
	"github.com/queuegraph/qengine/internal/soap"
	"github.com/queuegraph/qengine/queue"
)

// maxRanges is the most ranges that WCF reads in an acknowledgement.
const maxRanges = 128

// Terms is what creating a sequence settles for good.
type Terms struct {
	soap.Dialect
	ID       string
	Creator  string         `json:",omitempty"` // the only sender that may use the sequence
	CreateID string         `json:",omitempty"` // the MessageID of CreateSequence
	AcksTo   *soap.Endpoint `json:",omitempty"` // nil for the back channel
	Offer    string         `json:",omitempty"` // the accepted sequence for replies
	Expiry   time.Time      `json:",omitzero"`
	// NoEmptyAcks is for gSOAP, which the empty range of WS-RM 1.0 aborts.
	NoEmptyAcks bool `json:",omitempty"`
}

// Conditions is what a sequence must be told of the world around it.
type Conditions struct {
	Now         time.Time
	Window      int
	FlowControl bool
	Inactivity  time.Duration
	// Outstanding counts the sequence's messages that are in the graph and unpaid.
	Outstanding int
	// Crowded says that the destination holds as many bytes as it may.
	Crowded bool
}

// progress is the durable state that changes.
type progress struct {
	Queued    uint64 // every number up to this has entered the queue
	Last      uint64 `json:",omitempty"` // the number marked LastMessage
	EmptyLast bool   `json:",omitempty"` // that number carries no message
	Closed    bool   `json:",omitempty"`
	Ended     bool   `json:",omitempty"`
	Replies   uint64 `json:",omitempty"` // numbers used in the offered sequence
	LastReply uint64 `json:",omitempty"` // the number of its LastMessage
}

// Sequence is one incoming sequence, with the sequence of its replies.
type Sequence struct {
	*Terms
	progress
	received  soap.Ranges
	held      map[uint64]queue.Message // accepted, and not yet in the queue
	exchanges map[uint64]exchange      // by the number of the request
	kept      int                      // bytes in held and exchanges

	active  time.Time
	acks    ackSchedule
	blocked bool // the queue has no room for what is held and ready
}

// New starts a sequence.
func New(h *edge.Handover, terms *Terms, now time.Time) *Sequence {
	put(h, termsKey, *terms)
	return &Sequence{Terms: terms, active: now}
}

// Clone returns a copy that can change alone.
func (s *Sequence) Clone() *Sequence {
	c := *s
	c.held, c.exchanges = maps.Clone(s.held), maps.Clone(s.exchanges)
	return &c
}

// Touch notes that the peer was heard from.
func (s *Sequence) Touch(now time.Time) { s.active = now }

// Received returns the numbers that are acknowledged.
func (s *Sequence) Received() soap.Ranges { return s.received }

// Held returns how many messages are accepted and not yet in the queue.
func (s *Sequence) Held() int { return len(s.held) }

// KeptBytes returns the size of the messages and replies that the sequence holds.
func (s *Sequence) KeptBytes() int { return s.kept }

// IsClosed reports whether the sequence takes no new numbers.
func (s *Sequence) IsClosed() bool { return s.Closed }

// IsEnded reports whether End was called.
func (s *Sequence) IsEnded() bool { return s.Ended }

func (s *Sequence) unpaid(c Conditions) int { return c.Outstanding + len(s.held) }

// BufferRemaining returns the window, less what is accepted and not yet paid.
func (s *Sequence) BufferRemaining(c Conditions) int { return max(0, c.Window-s.unpaid(c)) }

// Admits reports whether Receive would accept a message as new. c.Outstanding
// must count what the handover already has.
func (s *Sequence) Admits(c Conditions, env *soap.Envelope) bool {
	n := env.Sequence.Number
	if s.received.Has(n) || s.Refusal(env) != nil {
		return false
	}
	if env.IsEmptyLast() {
		return true
	}
	// An empty LastMessage is left out of the highest, or its number alone would lift every bound.
	highest := s.received.Highest()
	if s.EmptyLast {
		highest = s.Queued
		for number := range s.held {
			highest = max(highest, number)
		}
	}
	accepted := s.received.Count()
	paid := accepted - min(accepted, uint64(s.unpaid(c)))
	switch {
	case n > max(paid+uint64(c.Window), highest), s.blocked:
		return false
	case n == s.received.Prefix()+1:
		return len(s.held) > 0 || s.hasRoomForRequest(c) // the filler of a gap must never wait for what is behind it
	}
	return !c.Crowded && s.hasRoomForRequest(c) && len(s.received.With(n)) < maxRanges
}

// Refusal returns the fault for a message that the sequence can never take, or nil.
func (s *Sequence) Refusal(env *soap.Envelope) *soap.Fault {
	n := env.Sequence.Number
	switch {
	case s.received.Has(n):
		return nil
	case s.Closed:
		return soap.Senderf(soap.SequenceClosed, "The sequence is closed, so message %d was not accepted; send it in a new sequence.", n).About(s.ID)
	case s.Last > 0 && n > s.Last:
		return soap.Senderf(soap.LastMessageNumberExceeded, "Message %d comes after the LastMessage, %d.", n, s.Last).About(s.ID)
	case isLast(env) && (s.Last > 0 || n < s.received.Highest()):
		return soap.Senderf(soap.LastMessageNumberExceeded, "Message %d is marked LastMessage, but %d was received.", n, s.received.Highest()).About(s.ID)
	}
	return nil
}

func isLast(env *soap.Envelope) bool { return env.Sequence.Last || env.IsEmptyLast() }

// Receive accepts a message that Admits allowed. It enters the queue if it is
// next, and is otherwise held. A message with a return address awaits a reply.
func (s *Sequence) Receive(h *edge.Handover, env *soap.Envelope, m queue.Message) {
	n := env.Sequence.Number
	s.received = s.received.With(n)
	if isLast(env) {
		s.Last, s.EmptyLast = n, env.IsEmptyLast()
	}
	switch {
	case env.IsEmptyLast():
	case n == s.Queued+1:
		h.Messages = append(h.Messages, m)
		s.Queued = n
	default:
		s.hold(n, m)
		put(h, heldKey(n), m)
	}
	if m.ReturnAddress != "" {
		s.await(h, env)
	}
	s.save(h)
}

func (s *Sequence) hold(n uint64, m queue.Message) {
	if s.held == nil {
		s.held = map[uint64]queue.Message{}
	}
	s.held[n] = m
	s.kept += rmmessage.Size(&m)
}

func (s *Sequence) unhold(h *edge.Handover, n uint64) queue.Message {
	m := s.held[n]
	if delete(s.held, n); len(s.held) == 0 {
		s.held = nil
	}
	s.kept -= rmmessage.Size(&m)
	remove(h, heldKey(n))
	return m
}

// Ready returns how many held messages are no longer behind a gap.
func (s *Sequence) Ready() int {
	prefix := s.received.Prefix()
	if s.EmptyLast && prefix == s.Last {
		prefix--
	}
	return int(prefix - s.Queued)
}

// Release puts the first count of the Ready messages into the queue.
func (s *Sequence) Release(h *edge.Handover, count int) {
	for range count {
		s.Queued++
		h.Messages = append(h.Messages, s.unhold(h, s.Queued))
	}
	h.Confirmed, s.blocked = true, false
	s.save(h)
}

// Block notes that the queue refused what is Ready. Nothing new is admitted until the next Release.
func (s *Sequence) Block() { s.blocked = true }

// Close makes the acknowledgement final.
func (s *Sequence) Close(h *edge.Handover) {
	if !s.Closed {
		s.Closed = true
		s.save(h)
	}
}

// End marks the sequence as unknown to its peer from now on. What it still
// holds leaves through Release and Strand.
func (s *Sequence) End(h *edge.Handover) {
	s.Closed, s.Ended = true, true
	s.save(h)
}

// Strand gives up one message of an ended sequence that has nothing Ready, so
// that it is dead-lettered. It reports false when there is none left.
func (s *Sequence) Strand(h *edge.Handover) bool {
	if len(s.held) == 0 {
		return s.strandReply(h)
	}
	n := slices.Min(slices.Collect(maps.Keys(s.held)))
	h.Abandon = append(h.Abandon, s.unhold(h, n))
	h.Detail = fmt.Sprintf("its WS-RM sequence ended without message %d", s.Queued+1)
	return true
}

// Lapse returns when the sequence ends, unless its peer is heard from first.
func (s *Sequence) Lapse(c Conditions) time.Time {
	return deadline.Earliest(s.active.Add(c.Inactivity), s.Expiry)
}
