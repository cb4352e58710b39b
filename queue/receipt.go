package queue

// An Outcome says what became of a published message.
type Outcome string

// The outcomes of a publish that was not refused.
const (
	Stored    Outcome = "stored"    // the queue accepted it
	Duplicate Outcome = "duplicate" // the queue has seen its id within the dedupe window
	Diverted  Outcome = "diverted"  // an exception took it to another queue
	Discarded Outcome = "discarded" // it was unroutable, and the queue is set to discard such messages
)

// A Receipt is the durable answer to the publish of one message.
type Receipt struct {
	ID string `json:"id"`
	// Outcome is empty when the message was refused, with one exception: beside
	// ErrNoQueue it is Diverted if the message was kept in dead-letter.
	Outcome Outcome `json:"outcome"`
	// Err is why the message was refused, or nil.
	Err error `json:"-"`
}
