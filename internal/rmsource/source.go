// Package rmsource is the source's side of WS-RM, as a state machine with no
// clock, goroutine or I/O. It carries a consumer's deliveries over one sequence
// after another.
//
// The caller reports what happened ([Source.Deliver], [Source.Progress],
// [Source.Complete], [Source.Incoming]) and then calls [Source.Step], whose
// settlement must be durable before its requests are sent. If it cannot be made
// durable, the caller drops the Source and restores another.
package rmsource

import (
	"cmp"
	"slices"
	"time"

	"github.com/queuegraph/qengine/credit"
	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/internal/deadline"
	"github.com/queuegraph/qengine/internal/rmmessage"
	"github.com/queuegraph/qengine/internal/soap"
	"github.com/queuegraph/qengine/queue"
)

// Config is a source's settings, with every default filled in.
type Config struct {
	soap.Dialect
	URL    string
	Action string
	Window int
	// AcksTo is the source's own address, or empty for the back channel.
	AcksTo string
	// Replies is the queue for replies, or empty to offer no sequence.
	Replies      string
	ReplyTimeout time.Duration
	MaxBodyBytes int
	Retry        Retry
	// FirstPoll doubles up to LastPoll.
	FirstPoll, LastPoll time.Duration
	Inactivity          time.Duration
	// NewID returns a new unguessable URI.
	NewID func() string
}

// Phase is how far a sequence has come.
type Phase string

// The phases.
const (
	Idle        Phase = "" // there is no sequence, or it is being created
	Open        Phase = "open"
	Closing     Phase = "closing"
	Terminating Phase = "terminating"
)

// entry is a delivery in hand.
type entry struct {
	numbering
	number  uint64 // 0 until it has one in the current sequence
	loaded  bool   // false between a restore and its delivery
	content rmmessage.Content
	id      string // of the message in its queue
	replyTo string // its return address

	sends   int
	open    int // exchanges in progress that are not stalled
	due     time.Time
	sentAt  time.Time
	refused bool // its latest exchange ended well, without acknowledging it
	failed  bool // its latest exchange ended badly
	inTurn  bool // the peer took it after taking all before it, so had no reason to discard it
	overdue bool // a timeout has passed without its acknowledgement
}

// numbering is what is durable about a numbered message.
type numbering struct {
	Tag uint64
	// AskAck is kept so that a resend equals the first send.
	AskAck bool `json:",omitempty"`
	// Answered says that the request has its reply, or will have none.
	Answered bool `json:",omitempty"`
}

// Source is the state of one source.
type Source struct {
	Config
	sequence
	Counts  Counts
	entries []*entry // in order: the numbered, then the rest
	// unwanted has the tags that were settled after a restore, before their deliveries came.
	unwanted []uint64

	window    int         // the peer's, from BufferRemaining
	acked     soap.Ranges // all that the peer has ever acknowledged
	highest   uint64      // the highest number that may have been sent
	settled   int         // the window that the consumer has, or -1
	timer     retryTimer
	lanes     lanes
	poller    poller
	control   control
	exchanges map[Exchange]*exchange
	lastID    Exchange
	active    time.Time // the latest request
	replyAck  time.Time // when replies are acknowledged, if no request does it first
	finishing bool
	trouble   string

	out   Output
	dirty bool // sequence or Counts differ from what is stored
}

// Counts are a source's totals over its life.
type Counts struct {
	Sequences          int64
	Resends            int64
	PossibleDuplicates int64
	DeadLettered       int64
	Replies            int64
	// NoReply counts requests that the peer completed with a bare acknowledgement.
	NoReply int64
	// Ignored counts responses with a body, to a source that has no queue for replies.
	Ignored int64
}

// An Exchange names one HTTP request and its response.
type Exchange uint64

// A Request is an envelope to post to the peer.
type Request struct {
	Exchange Exchange
	Envelope *soap.Envelope
}

// Output is what a step asks for.
type Output struct {
	// Settlements are committed in order, before anything is sent. Each
	// publishes at most one reply, so that a refusal says which.
	Settlements []edge.Settlement
	Requests    []Request
	// Cancel lists exchanges that are no longer wanted, and need not be reported.
	Cancel []Exchange
	// Next is when Step must run again even if nothing happens, or zero.
	Next time.Time
}

// Deliver takes a delivery of the consumer, in the order that they come.
func (s *Source) Deliver(tag uint64, m *queue.Message) {
	if i := slices.Index(s.unwanted, tag); i >= 0 {
		s.unwanted = slices.Delete(s.unwanted, i, i+1)
		return
	}
	i := slices.IndexFunc(s.entries, func(e *entry) bool { return !e.loaded && e.Tag == tag })
	if i < 0 {
		i, s.entries = len(s.entries), append(s.entries, &entry{numbering: numbering{Tag: tag}})
	}
	e := s.entries[i]
	content, err := rmmessage.ContentOf(m, s.Action)
	e.loaded, e.content, e.id, e.replyTo = true, content, m.ID, m.ReturnAddress
	if err != nil {
		s.reject(e, err.Error())
	}
}

// Finish asks the source to close and terminate its sequence, and to start no other.
func (s *Source) Finish() { s.finishing = true }

// Finished reports whether Finish has run its course.
func (s *Source) Finished() bool { return s.finishing && s.Phase == Idle }

// Step does what is due.
func (s *Source) Step(now time.Time) Output {
	s.expire(now)
	s.pay(now)
	if s.Phase == Open && s.shouldClose(now) {
		s.enter(Closing)
	}
	if s.Phase == Open {
		s.number(now)
		s.transmit(now)
		s.poll(now)
	} else {
		s.sendControl(now)
	}
	if window := s.consumerWindow(); window != s.settled {
		s.settled, s.settlement().Credit = window, credit.Setting(window)
	}
	s.save()
	out := s.out
	s.out = Output{}
	return out
}

// wake reports whether a time has come, and otherwise asks for a step then.
func (s *Source) wake(now, at time.Time) bool {
	if now.Before(at) {
		s.out.Next = deadline.Earliest(s.out.Next, at)
		return false
	}
	return true
}

// consumerWindow makes the consumer's credit the protocol's. The consumer counts
// what is unpaid, which is more than what is unacknowledged; the configured window still bounds it.
func (s *Source) consumerWindow() int {
	window := s.window
	for _, e := range s.entries {
		if e.number > 0 && s.acked.Has(e.number) {
			window++
		}
	}
	return min(window, s.Window)
}

// credit returns the window, less what is sent and unacknowledged.
func (s *Source) credit() int {
	return max(0, min(s.window, s.Window)-int(s.highest-s.acked.Count()))
}

// settlement returns the commit that is being built.
func (s *Source) settlement() *edge.Settlement {
	if len(s.out.Settlements) == 0 {
		s.out.Settlements = append(s.out.Settlements, edge.Settlement{})
	}
	return &s.out.Settlements[len(s.out.Settlements)-1]
}

// nextSettlement ends the commit that is being built. The state must be one to resume from.
func (s *Source) nextSettlement() {
	s.saveSequence()
	s.out.Settlements = append(s.out.Settlements, edge.Settlement{})
}

func (s *Source) drop(e *entry) {
	s.forget(e)
	s.entries = slices.DeleteFunc(s.entries, func(other *entry) bool { return other == e })
	if !e.loaded {
		s.unwanted = append(s.unwanted, e.Tag)
	}
}

// reject dead-letters a delivery. If it has a number, that stays a gap until the peer acknowledges it.
func (s *Source) reject(e *entry, detail string) {
	if len(s.settlement().Reject) > 0 { // a settlement has one explanation
		s.nextSettlement()
	}
	s.settlement().Reject, s.settlement().Detail = []uint64{e.Tag}, detail
	s.drop(e)
	if e.number > s.Paid && (s.Gap == 0 || e.number < s.Gap) {
		s.Gap, s.poller.gapPolls = e.number, 0
	}
	s.Counts.DeadLettered++
	s.dirty = true
}

// pay acks what the peer has acknowledged up to its first gap, and needs no more from it.
func (s *Source) pay(now time.Time) {
	var unanswered []*entry
	s.entries = slices.DeleteFunc(s.entries, func(e *entry) bool {
		switch {
		case e.number == 0 || e.number > s.Paid || !e.loaded:
			return false
		case s.awaitsReply(e):
			if s.ReplyTimeout > 0 && !e.sentAt.IsZero() && s.wake(now, e.sentAt.Add(s.ReplyTimeout)) {
				unanswered = append(unanswered, e)
			}
			return false
		case e.open > 0 && e.sends == 1 && !e.Answered && !s.wake(now, e.sentAt.Add(s.timer.timeout(0))):
			return false // its own response may yet be a fault
		}
		s.settlement().Ack = append(s.settlement().Ack, e.Tag)
		s.forget(e)
		return true
	})
	for _, e := range unanswered {
		s.reject(e, "the peer acknowledged this request, but sent no reply within "+s.ReplyTimeout.String())
	}
}

func (s *Source) awaitsReply(e *entry) bool { return s.Offer != "" && !e.Answered }

func (s *Source) find(number uint64) *entry {
	// Those without a number come last, and 0-1 sorts last.
	if i, found := slices.BinarySearchFunc(s.entries, number-1, func(e *entry, n uint64) int { return cmp.Compare(e.number-1, n) }); found && number > 0 {
		return s.entries[i]
	}
	return nil
}

// Status describes the source for stats.
type Status struct {
	ID, Trouble    string
	Phase          Phase
	Window, Credit int
	Sent           uint64
	Acked          soap.Ranges
	Polling        bool
	Timeout        time.Duration
}

// Status describes the source now.
func (s *Source) Status() Status {
	status := Status{
		ID: s.ID, Trouble: s.trouble, Phase: s.Phase, Window: min(s.window, s.Window), Credit: s.credit(),
		Sent: s.highest, Acked: s.acked, Polling: !s.poller.due.IsZero(), Timeout: s.timer.timeout(0),
	}
	switch {
	case status.Trouble == "" && s.control.overdue:
		status.Trouble = "the peer has not answered the request to create or end a sequence yet"
	case status.Trouble != "" || s.Phase != Open:
	case s.window == 0:
		status.Trouble = "the peer reports BufferRemaining 0: its application is not taking messages"
	case len(s.entries) > 0 && s.entries[0].overdue && s.entries[0].number <= s.Paid:
		status.Trouble = "the peer has acknowledged a request, and has not replied to it yet"
	case len(s.entries) > 0 && s.entries[0].overdue:
		status.Trouble = "the peer has not acknowledged the oldest message yet"
	}
	return status
}

// Failure says what went wrong with the latest exchange, or is empty. Back-pressure is no failure.
func (s *Source) Failure() string { return s.trouble }
