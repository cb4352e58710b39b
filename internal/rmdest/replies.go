package rmdest

import (
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/internal/rmmessage"
	"github.com/queuegraph/qengine/internal/soap"
	"github.com/queuegraph/qengine/queue"
)

// maxExchanges bounds the requests of a sequence whose replies are not yet acknowledged.
const maxExchanges = 4096

// exchange is a request, from its acceptance until its reply is acknowledged.
type exchange struct {
	MessageID string         `json:",omitempty"`
	Action    string         `json:",omitempty"`
	ReplyTo   *soap.Endpoint `json:",omitempty"`
	// Number is the reply's own, and 0 until there is one.
	Number  uint64            `json:",omitempty"`
	ReplyID string            `json:",omitempty"`
	Reply   rmmessage.Content `json:",omitzero"`

	due   time.Time // when an addressable ReplyTo is next called
	tries int
}

func (s *Sequence) hasRoomForRequest(c Conditions) bool {
	return len(s.exchanges) < maxExchanges && (!c.Crowded || s.kept == 0)
}

func (s *Sequence) await(h *edge.Handover, env *soap.Envelope) {
	x := exchange{MessageID: env.MessageID, Action: env.Action, ReplyTo: env.ReplyTo}
	s.setExchange(env.Sequence.Number, x)
	put(h, exchangeKey(env.Sequence.Number), x)
}

func (s *Sequence) setExchange(n uint64, x exchange) {
	if s.exchanges == nil {
		s.exchanges = map[uint64]exchange{}
	}
	s.kept += len(x.Reply.Body) - len(s.exchanges[n].Reply.Body)
	s.exchanges[n] = x
}

func (s *Sequence) endExchange(h *edge.Handover, n uint64) {
	s.kept -= len(s.exchanges[n].Reply.Body)
	delete(s.exchanges, n)
	remove(h, exchangeKey(n))
}

// Awaits reports whether request n is accepted and has no reply yet.
func (s *Sequence) Awaits(n uint64) bool {
	x, ok := s.exchanges[n]
	return ok && x.Number == 0
}

// Exchanges returns how many requests await their reply, and how many replies their acknowledgement.
func (s *Sequence) Exchanges() (awaited, unacknowledged int) {
	for _, x := range s.exchanges {
		if x.Number == 0 {
			awaited++
		}
	}
	return awaited, len(s.exchanges) - awaited
}

// Reply makes m the reply to request n, or says why it cannot be. An empty
// message without an action says that the request has no reply.
func (s *Sequence) Reply(h *edge.Handover, n uint64, m *queue.Message, now time.Time) error {
	x, ok := s.exchanges[n]
	switch {
	case ok && x.Number > 0 && x.ReplyID == m.ID:
		return nil // delivered again after a crash
	case s.Ended:
		return errors.New("the request's WS-RM sequence has ended")
	case !s.Awaits(n):
		return errors.New("the WS-RM request has had its reply already")
	case len(m.Body) == 0 && m.Headers.Get(rmmessage.Action) == "":
		s.endExchange(h, n)
		return nil
	}
	var err error
	if x.Reply, err = rmmessage.ContentOf(m, x.Action+"Response"); err != nil {
		return err
	}
	s.Replies++
	x.Number, x.ReplyID, x.due = s.Replies, m.ID, now
	s.setExchange(n, x)
	put(h, exchangeKey(n), x)
	s.save(h)
	return nil
}

// AckReplies forgets the replies that the peer acknowledges.
func (s *Sequence) AckReplies(h *edge.Handover, ack *soap.Ack) *soap.Fault {
	if highest := ack.Ranges.Highest(); highest > s.Replies {
		fault := soap.Senderf(soap.InvalidAcknowledgement, "Reply %d is acknowledged, but only %d were sent.", highest, s.Replies).About(s.Offer)
		fault.Rejected = ack
		return fault
	}
	for n, x := range s.exchanges {
		if x.Number > 0 && ack.Ranges.Has(x.Number) {
			s.endExchange(h, n)
		}
	}
	return nil
}

// NumberLastReply gives the replies of WS-RM 1.0 their own LastMessage, once no other reply can follow.
func (s *Sequence) NumberLastReply(h *edge.Handover) {
	if s.Offer == "" || !s.EmptyLast || s.LastReply > 0 || s.received.Prefix() != s.Last {
		return
	}
	if awaited, _ := s.Exchanges(); awaited == 0 {
		s.Replies++
		s.LastReply = s.Replies
		s.save(h)
	}
}

func (s *Sequence) strandReply(h *edge.Handover) bool {
	for _, n := range slices.Sorted(maps.Keys(s.exchanges)) {
		if x := s.exchanges[n]; x.Number > 0 {
			env := soap.Envelope{Sequence: &soap.Sequence{ID: s.Offer, Number: x.Number}}
			x.Reply.Fill(&env)
			h.Abandon = append(h.Abandon, rmmessage.FromEnvelope(&env))
			h.Detail = "it is a reply, and its WS-RM sequence ended before the peer acknowledged it"
			s.endExchange(h, n)
			return true
		}
	}
	return false
}

func (s *Sequence) replyEnvelope(c Conditions, x exchange) *soap.Envelope {
	env := s.Acknowledgement(c)
	env.Sequence = &soap.Sequence{ID: s.Offer, Number: x.Number}
	env.RelatesTo, env.MessageID = x.MessageID, soap.DerivedID(s.ID, x.Number)
	if x.ReplyTo != nil {
		env.To = *x.ReplyTo
	}
	x.Reply.Fill(env)
	return env
}
