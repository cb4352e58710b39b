package queue

import "time"

// A Position is a message's place in one queue, or in its history. Positions
// are never used twice. Within a priority, lower ones are lent first.
type Position uint64

// State says what a message in a queue is waiting for.
type State string

// The states of a message.
const (
	Ready     State = "ready"     // a selector that matches and has credit
	Delayed   State = "delayed"   // its not-before time
	Retrying  State = "retrying"  // the end of its backoff
	Blocked   State = "blocked"   // payment for an earlier message of its group
	Parked    State = "parked"    // room in the target of its exception
	Lent      State = "lent"      // payment
	Processed State = "processed" // nothing: it is history
)

// An Entry is a message as found in a queue or its history. The caller owns it.
type Entry struct {
	Message
	Position  Position  `json:"position,string"`
	State     State     `json:"state"`
	Attempts  int       `json:"attempts"` // failed ones
	Published time.Time `json:"published"`
	// Due is when a delayed or retrying message becomes ready.
	Due       time.Time `json:"due,omitzero"`
	Expires   time.Time `json:"expires,omitzero"`
	Processed time.Time `json:"processed,omitzero"`
	// Owed lists who is owed for the message, from its producer or first
	// selector down to the selector that lent it to this queue.
	Owed []string `json:"owed,omitempty"`
	// LentTo lists the selectors that took it from here, in order.
	LentTo []string `json:"lent_to,omitempty"`
	// Reason is the exception that a parked message has raised.
	Reason string `json:"reason,omitempty"`
}

// PeekOptions chooses what to look at in a queue. Looking changes nothing.
type PeekOptions struct {
	// History looks at processed messages, oldest first, instead of unprocessed ones.
	History bool `json:"history,omitempty"`
	// Lent includes the messages that are lent and unpaid.
	Lent bool `json:"lent,omitempty"`
	// From is the first position to look at.
	From Position `json:"from,string,omitempty"`
	// Since starts history at the first message processed at that time or later.
	Since time.Time `json:"since,omitzero"`
	// ID, Match and Filter keep only some messages. The last two are as in a selector.
	ID     string `json:"id,omitempty"`
	Match  string `json:"match,omitempty"`
	Filter string `json:"filter,omitempty"`
	// Count is the most entries to return: 10 by default, at most 1000.
	Count int `json:"count,omitempty"`
}

// A Page is the result of one peek. It ends early once it holds 4 MiB of
// bodies or 100,000 messages were looked at, so it can be short, or empty,
// and still have a Next.
type Page struct {
	Entries []Entry `json:"entries"`
	// Next is the From of the following page, or 0 at the end.
	Next Position `json:"next,string,omitempty"`
}

// DeleteOptions says what becomes of a deleted queue's own messages. With
// neither field set, a queue that has some is not deleted.
type DeleteOptions struct {
	// MoveTo names the queue that receives them, as it has room.
	MoveTo  string `json:"move_to,omitempty"`
	Discard bool   `json:"discard,omitempty"`
}
