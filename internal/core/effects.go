package core

import (
	"time"

	"github.com/queuegraph/qengine/credit"
	"github.com/queuegraph/qengine/deadletter"
	"github.com/queuegraph/qengine/internal/record"
	"github.com/queuegraph/qengine/queue"
)

// Effects are what the outside may learn once the writes of the same Flush are durable.
type Effects struct {
	Outboxes []Outbox
	Accounts []AccountChange
	Finished []*Publish
	Ended    []Ending
	Notices  []Notice

	outgoing int      // deliveries and receipts
	spent    [][]byte // data of pages that have left memory
}

// Awaited reports whether anybody may be waiting for the effects.
func (e *Effects) Awaited() bool {
	return len(e.Outboxes)+len(e.Accounts)+len(e.Finished)+len(e.Ended) > 0
}

// Awaited reports whether anybody may be waiting for the next Flush.
func (c *Core) Awaited() bool { return c.effects.Awaited() }

// Outgoing returns how many deliveries and receipts the next Flush has so far.
func (c *Core) Outgoing() int { return c.effects.outgoing }

// An Outbox is what one commit has for one consumer.
type Outbox struct {
	Session    *Session
	Deliveries []Delivery
	AckWait    time.Duration
	Missed     int64
}

// A Delivery is a message for a consumer.
type Delivery struct {
	Record record.Record // must not be changed
	// Body is set if the record's body is in a blob, and is the receiver's own.
	Body     []byte
	Tag      uint64
	Position queue.Position
	Attempt  int
	TTL      time.Duration
}

// An AccountChange is a producer's books after a commit.
type AccountChange struct {
	Session *Session
	Account credit.Account
}

// An Ending says why a session is over.
type Ending struct {
	Session *Session
	Err     error
}

// A NoticeKind says what became of the messages in a Notice.
type NoticeKind string

// The kinds of notice.
const (
	Discard NoticeKind = "discarded"
	Refusal NoticeKind = "refused"
	Missed  NoticeKind = "missed by a copy consumer"
)

// A Notice counts messages that did not go on, for the log.
type Notice struct {
	Kind   NoticeKind
	Queue  string
	Reason deadletter.Reason
	Count  int64
}

// mostNotices bounds one commit's notices. The books have the rest.
const mostNotices = 16

func (c *Core) notice(kind NoticeKind, q *queueState, why reason, count int64) {
	notices := c.effects.Notices
	for i := range notices {
		if n := &notices[i]; n.Kind == kind && n.Queue == q.Name && n.Reason == publicReasons[why] {
			n.Count += count
			return
		}
	}
	if len(notices) < mostNotices {
		c.effects.Notices = append(notices, Notice{kind, q.Name, publicReasons[why], count})
	}
}

// outbox returns this commit's outbox of an attached consumer.
func (c *Core) outbox(s *selectorState) *Outbox {
	session, boxes := s.edge.session, c.effects.Outboxes
	if session.effect >= len(boxes) || boxes[session.effect].Session != session {
		session.effect = len(boxes)
		c.effects.Outboxes = append(boxes, Outbox{Session: session})
	}
	box := &c.effects.Outboxes[session.effect]
	box.AckWait, box.Missed = s.ackWait(), s.missed
	return box
}

func (c *Core) emit(s *selectorState, m *subject, tag uint64) {
	content := c.contentOf(m)
	d := Delivery{Record: content.rec, Tag: tag, Position: m.pos.public(), Attempt: 1}
	if !s.copies() {
		d.Attempt += int(m.attempts)
	}
	if content.rec.Has(record.InBlob) {
		d.Body = content.takeBody()
	}
	if expires := m.extra().expires; expires != 0 {
		d.TTL = time.Duration(max(expires-c.now, 1))
	}
	box := c.outbox(s)
	if box.Deliveries == nil {
		box.Deliveries = pop(&c.spares.deliveries)
	}
	box.Deliveries = append(box.Deliveries, d)
	c.effects.outgoing++
}

func (c *Core) accountChanged(s *selectorState) {
	session, changes := s.edge.session, c.effects.Accounts
	if session == nil {
		return
	}
	if session.effect >= len(changes) || changes[session.effect].Session != session {
		session.effect = len(changes)
		c.effects.Accounts = append(changes, AccountChange{Session: session})
	}
	c.effects.Accounts[session.effect].Account = s.account
}
