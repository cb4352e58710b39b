package queue

import "time"

// Stats describes one queue at one moment.
type Stats struct {
	Config Config `json:"config"` // with defaults filled in

	Waiting     int64 `json:"waiting"`     // not lent
	Outstanding int64 `json:"outstanding"` // lent and unpaid
	History     int64 `json:"history"`
	Bytes       int64 `json:"bytes"`    // of waiting and outstanding messages
	Borrowed    int64 `json:"borrowed"` // those of them that another queue lent to this one

	// The parts of Waiting, by State.
	Ready    int64 `json:"ready"`
	Delayed  int64 `json:"delayed"`
	Retrying int64 `json:"retrying"`
	Blocked  int64 `json:"blocked"`
	Parked   int64 `json:"parked"`

	// Oldest is when the oldest unprocessed message was published.
	Oldest time.Time `json:"oldest,omitzero"`
	// Full is true while the queue is at its limit, or something waits for room in it.
	Full bool `json:"full"`
	// WaitingPublishes counts messages whose publishers wait for room.
	WaitingPublishes int64 `json:"waiting_publishes"`

	Counters
}

// Counters are a queue's totals since it was created.
type Counters struct {
	Arrived    int64 `json:"arrived"`    // by any way
	Accepted   int64 `json:"accepted"`   // from publishers
	Copied     int64 `json:"copied"`     // made by COPY selectors for this queue
	Paid       int64 `json:"paid"`       // left it processed, here or downstream, or handed on
	Processed  int64 `json:"processed"`  // finally processed here
	Duplicates int64 `json:"duplicates"` // publishes with an id it had seen
	Retries    int64 `json:"retries"`    // failed attempts

	// By reason.
	Exceptions map[string]int64 `json:"exceptions,omitempty"`
	Discarded  map[string]int64 `json:"discarded,omitempty"`
	Refused    map[string]int64 `json:"refused,omitempty"`
}
