package rmsource

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/internal/deadline"
	"github.com/queuegraph/qengine/internal/rmmessage"
	"github.com/queuegraph/qengine/internal/soap"
)

var errSilent = errors.New("it did not answer in time")

// Result is how an exchange ended. With neither field set it is an empty 202.
type Result struct {
	Envelope *soap.Envelope
	// Err is a failure to get an answer in SOAP.
	Err error
	// Hopeless says that the failure is the message's own, and a resend would meet it again.
	Hopeless bool
}

func (r Result) fault() *soap.Fault {
	if r.Envelope == nil {
		return nil
	}
	return r.Envelope.Fault
}

// Complete takes the end of an exchange.
func (s *Source) Complete(now time.Time, id Exchange, r Result) {
	x := s.exchanges[id]
	if x == nil {
		return
	}
	delete(s.exchanges, id)
	e := x.entry
	if e != nil && !x.stalled {
		e.open--
	}
	if e != nil && s.find(x.number) != e {
		e = nil
	}
	switch {
	case r.Err != nil && (x.purpose != forMessage || e != nil):
		s.trouble = "calling the peer fails: " + soap.Clip(r.Err.Error(), 300)
	case r.fault() != nil && r.Envelope.Sequence == nil:
		s.trouble = "the peer answers with the fault " + r.fault().Error()
	case r.Err == nil && x.purpose != forPoll, r.Err == nil && !slices.ContainsFunc(s.entries, func(e *entry) bool { return e.failed }):
		s.trouble = ""
	}
	if e != nil {
		e.due, e.failed = now.Add(s.timer.timeout(e.sends-1)), r.Err != nil || r.fault() != nil
		e.inTurn = e.inTurn || x.inTurn && !e.failed
	}
	phase, sequence := s.Phase, s.ID
	var ack *soap.Ack
	if r.Envelope != nil {
		ack, _ = s.absorb(now, r.Envelope, e)
	}
	if s.Phase != phase || s.ID != sequence {
		return
	}
	switch {
	case x.purpose == forControl:
		s.controlDone(now, r)
	case x.purpose == forPoll && r.Err == nil:
		s.polled(x, ack, r)
	case e != nil && s.find(x.number) == e:
		s.messageDone(now, x, ack, r)
	}
}

func (s *Source) polled(x *exchange, ack *soap.Ack, r Result) {
	if x.gap > 0 {
		s.poller.gapPolls++
	}
	if fault := r.fault(); ack == nil && s.AcksTo == "" && (fault == nil || fault.Code != soap.Receiver) {
		s.poller.empty++
		s.poller.mute = s.poller.mute || s.poller.empty >= mutePolls
	}
	if ack != nil {
		s.poller.mute = false
	}
}

func (s *Source) messageDone(now time.Time, x *exchange, ack *soap.Ack, r Result) {
	e := x.entry
	acknowledged := ack != nil && ack.Ranges.Has(e.number)
	switch {
	case r.Hopeless:
		s.reject(e, r.Err.Error())
	case r.Err != nil || r.fault() != nil && r.Envelope.Sequence == nil:
		s.lanes.open = 1
	case acknowledged:
		s.timer.sample(now.Sub(x.started))
		if s.awaitsReply(e) && s.AcksTo == "" {
			s.Counts.NoReply++ // a bare acknowledgement completes a request
			e.Answered = true
			s.remember(e)
		}
	case ack != nil:
		if e.refused = true; x.early && ack.Buffer != 0 {
			s.lanes.discarded()
		}
		if x.early && e.number == s.Paid+1 && s.window > 0 {
			e.due = time.Time{} // what it overtook has arrived since
		}
	default:
		// A request that the peer has dropped gets the same 202 as one that it works on.
		e.refused = s.Offer != "" && s.AcksTo == ""
	}
}

// Incoming takes a message that the peer posted to the source's own address,
// and returns the fault to answer with, if any.
func (s *Source) Incoming(now time.Time, env *soap.Envelope) *soap.Fault {
	if env.Sequence != nil && env.Sequence.ID != s.Offer {
		return soap.Senderf(soap.UnknownSequence, "The sequence %s is not known here.", soap.Clip(env.Sequence.ID, 200)).About(env.Sequence.ID)
	}
	if env.Kind == soap.Application && env.Fault == nil && env.Sequence == nil && len(env.Acks) == 0 && len(env.AckRequested) == 0 {
		return soap.Senderf(soap.WSRMRequired, "This address takes only the acknowledgements and replies of a WS-RM source.")
	}
	var e *entry
	if env.RelatesTo != "" {
		if i := slices.IndexFunc(s.entries, func(e *entry) bool { return e.sends > 0 && soap.DerivedID(s.ID, e.number) == env.RelatesTo }); i >= 0 {
			e = s.entries[i]
		}
	}
	// Anyone can post here, so a fault counts only if it shows what the peer alone knows.
	known := e != nil || env.Sequence != nil || env.RelatesTo != "" && env.RelatesTo == s.control.messageID
	if env.Fault != nil && !known && (s.ID == "" || env.Fault.Sequence != s.ID) || env.Kind == soap.CreateResponse && !known {
		return nil
	}
	if env.Fault != nil && env.Sequence == nil {
		s.trouble = "the peer answers with the fault " + env.Fault.Error()
	}
	if s.Offer != "" && slices.Contains(env.AckRequested, s.Offer) {
		s.replyAck = now
	}
	_, fault := s.absorb(now, env, e)
	return fault
}

// absorb takes what any envelope from the peer may hold. e is the message that it answers, if known.
func (s *Source) absorb(now time.Time, env *soap.Envelope, e *entry) (*soap.Ack, *soap.Fault) {
	if s.Phase == Idle {
		if env.Kind == soap.CreateResponse {
			s.created(now, env)
		}
		return nil, nil
	}
	ack := env.AckFor(s.ID)
	if ack != nil && ack.Ranges.Highest() > s.highest {
		fault := soap.Senderf(soap.InvalidAcknowledgement, "Message %d is acknowledged, but only %d were sent.", ack.Ranges.Highest(), s.highest).About(s.ID)
		fault.Rejected = ack
		s.trouble = fmt.Sprintf("the peer acknowledges message %d, which was never sent, so its acknowledgement is ignored", ack.Ranges.Highest())
		return nil, fault
	}
	s.takeReply(now, env, e)
	if ack != nil {
		s.acknowledge(now, ack)
	}
	switch ours := env.Control.ID == s.ID; {
	case env.Fault != nil:
		s.takeFault(now, env, e, ack)
	case env.Kind == soap.CloseResponse && ours && s.Phase == Closing:
		s.Final = s.Final || ack != nil
		s.enter(Terminating)
	case env.Kind == soap.TerminateResponse && (ours || s.AcksTo == "") && s.Phase == Terminating:
		s.Final = s.Final || ack != nil
		s.leave(now)
	case env.Kind == soap.Terminate && (ours || s.Phase == Terminating && env.Control.ID == s.Offer):
		s.Final = s.Final || ack != nil
		s.leave(now)
	case s.Phase == Open && (s.Final || env.Kind == soap.Close && ours):
		s.enter(Closing)
	case s.Phase == Closing && s.RM == soap.RM10 && s.acked.Has(s.Last):
		s.enter(Terminating)
	}
	return ack, nil
}

// acknowledge pays up to the acknowledgement's first gap, and sets the window unless it is stale.
func (s *Source) acknowledge(now time.Time, ack *soap.Ack) {
	paid, window, before := s.Paid, s.window, s.acked
	if ack.Buffer != soap.NoBuffer && ack.Ranges.Covers(s.acked) {
		s.window = min(ack.Buffer, s.Window)
	}
	s.acked, s.Paid = s.acked.Union(ack.Ranges...), max(s.Paid, ack.Ranges.Prefix())
	s.poller.empty, s.Final = 0, s.Final || ack.Final
	if s.Gap > 0 && s.Gap <= s.Paid {
		s.Gap = s.nextGap()
	}
	s.dirty = s.dirty || s.Paid != paid
	for _, e := range s.entries {
		switch {
		case e.sends == 0:
		case s.acked.Has(e.number):
			if !before.Has(e.number) {
				if s.AcksTo != "" && e.sends == 1 {
					s.timer.sample(now.Sub(e.sentAt))
				}
				s.lanes.acknowledged(s.Window)
				e.overdue = e.overdue && s.awaitsReply(e)
			}
		case e.number <= s.Paid+uint64(s.window) && (window == 0 || e.refused && (s.Paid > paid || s.window > window)):
			e.due, e.refused = time.Time{}, false // there is room for it now
		case slices.Contains(ack.Nacks, e.number) && e.open == 0 && e.sends == 1:
			e.due = now
		}
	}
}

// nextGap returns the lowest number past Paid whose message was dead-lettered, or 0.
func (s *Source) nextGap() uint64 {
	for n := s.Paid + 1; n <= s.Numbered; n++ {
		if s.find(n) == nil {
			return n
		}
	}
	return 0
}

func (s *Source) takeFault(now time.Time, env *soap.Envelope, e *entry, ack *soap.Ack) {
	fault := env.Fault
	if fault.EndsSequence() && env.Sequence == nil {
		switch {
		case fault.Subcode == soap.UnknownSequence || fault.Subcode == soap.SequenceTerminated:
			s.leave(now)
		case s.Phase == Open:
			s.enter(Closing)
		}
		return
	}
	// A failure of the application is final too, since the peer would take a resend for a duplicate.
	failedForGood := e != nil && env.Sequence == nil && ack != nil && ack.Ranges.Has(e.number)
	if e != nil && s.find(e.number) == e && (blamesMessage(fault) || failedForGood) {
		s.reject(e, "the peer refused it with the fault "+fault.Error())
		s.trouble = ""
	}
}

// blamesMessage leaves out the sender faults that every message would meet alike.
func blamesMessage(f *soap.Fault) bool {
	switch f.Subcode {
	case "DestinationUnreachable", "EndpointUnavailable", "FailedAuthentication", "InvalidSecurity", "InvalidSecurityToken", soap.WSRMRequired:
		return false
	}
	return f.Code == soap.Sender || f.Code == soap.MustUnderstand
}

// takeReply publishes a reply once, in the commit that records it.
func (s *Source) takeReply(now time.Time, env *soap.Envelope, e *entry) {
	numbered := env.Sequence != nil && env.Sequence.ID == s.Offer
	if len(s.out.Settlements) > 0 && len(s.settlement().Publish) > 0 && (numbered || len(env.Body) > 0) {
		s.nextSettlement()
	}
	if numbered {
		s.replyAck = deadline.Earliest(s.replyAck, now.Add(replyAckDelay))
		if s.Replied.Has(env.Sequence.Number) {
			return
		}
		s.Replied, s.dirty = s.Replied.With(env.Sequence.Number), true
	}
	if env.IsEmptyLast() || !numbered && (len(env.Body) == 0 || env.Fault != nil || e == nil || e.Answered) {
		return
	}
	if s.Replies == "" {
		s.Counts.Ignored++
		return
	}
	reply := edge.Outgoing{Queue: s.Replies, Message: rmmessage.FromEnvelope(env)}
	if e != nil {
		e.Answered = true
		s.remember(e)
		reply.Message.Headers[rmmessage.RequestID] = []string{e.id}
		if e.replyTo != "" {
			reply.Queue = e.replyTo
		}
	}
	if err := reply.Message.Check(s.MaxBodyBytes); err != nil {
		if s.trouble = "a reply cannot be published: " + err.Error(); e != nil {
			s.reject(e, "the peer took this request, but its reply cannot be published: "+err.Error())
		}
		return
	}
	s.Counts.Replies++
	s.settlement().Publish = append(s.settlement().Publish, reply)
}
