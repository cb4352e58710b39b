package queue

import (
	"cmp"
	"errors"
	"time"
)

// Unmatched says what a queue does with a message that no ordinary MOVE or
// BOUNCE matches, when it has no default selector.
//
// Unset, the message is held if the queue has no ordinary MOVE or BOUNCE at
// all, and is unroutable otherwise.
type Unmatched string

// The values of Unmatched.
const (
	Hold    Unmatched = "hold"    // always wait for a matching selector
	Reject  Unmatched = "reject"  // unroutable even when the queue has no selectors
	Discard Unmatched = "discard" // what is unroutable is dropped, counted and paid for
)

// Off turns off MaxAttempts, Backoff or DedupeWindow, whose zero means the default.
// In JSON and in a graph file it is written as 0.
const Off = -1

// Config holds a queue's settings. A zero field means its default.
type Config struct {
	// Limit and LimitBytes bound the unprocessed messages: those waiting, plus
	// those lent and unpaid. Bytes are those of bodies and headers.
	// The defaults are 1,000,000 and 1 GiB.
	Limit      int64
	LimitBytes int64
	// History is how many processed messages to keep. The oldest go first.
	History   int64
	Unmatched Unmatched
	// Topic makes a message that no MOVE matches processed once it has been
	// copied, and makes consumers COPY consumers unless they ask to move.
	Topic bool
	// SelfDestruct deletes the queue when its last ordinary selector is deleted.
	SelfDestruct bool
	// Memory keeps the queue's own messages off the disk: a restart loses them.
	// It cannot be changed on an existing queue.
	Memory bool
	// Mailbox makes the queue receive what is sent to any longer name that begins
	// with its own and is not a queue: "replies" gets "replies.42", with that address.
	Mailbox bool

	// TTL shortens the time to live of each message to at most this long after its arrival.
	TTL time.Duration
	// MaxAttempts is how many failed attempts make a dead letter. The default is 10.
	MaxAttempts int
	// Backoff is the wait after the first failed attempt, 1 s by default. It
	// doubles with each further one, up to MaxBackoff, 5 min by default.
	Backoff    time.Duration
	MaxBackoff time.Duration
	// AckWait is the lease on each delivery. The default is 30 s.
	AckWait time.Duration
	// DedupeWindow is how long a publisher's id is remembered. The default is 2 min.
	DedupeWindow time.Duration
}

// WithDefaults returns c with each zero field set to its default.
func (c Config) WithDefaults() Config {
	c.Limit = cmp.Or(c.Limit, 1_000_000)
	c.LimitBytes = cmp.Or(c.LimitBytes, 1<<30)
	c.MaxAttempts = cmp.Or(c.MaxAttempts, 10)
	c.Backoff = cmp.Or(c.Backoff, time.Second)
	c.MaxBackoff = cmp.Or(c.MaxBackoff, max(c.Backoff, 5*time.Minute))
	c.AckWait = cmp.Or(c.AckWait, 30*time.Second)
	c.DedupeWindow = cmp.Or(c.DedupeWindow, 2*time.Minute)
	return c
}

// Check reports every reason why c cannot be the settings of the named queue.
func (c Config) Check(name string) error {
	errs := []error{
		CheckName(name),
		checkDuration("ttl", c.TTL),
		checkDuration("max_backoff", c.MaxBackoff),
		checkDuration("ack_wait", c.AckWait),
	}
	refuse := func(wrong bool, format string, args ...any) {
		if wrong {
			errs = append(errs, ErrInvalid.Withf(format, args...))
		}
	}
	if c.Backoff != Off {
		errs = append(errs, checkDuration("backoff", c.Backoff))
	}
	if c.DedupeWindow != Off {
		errs = append(errs, checkDuration("dedupe_window", c.DedupeWindow))
	}
	refuse(c.Limit < 0, "limit %d is not valid: use 1 or more", c.Limit)
	refuse(c.LimitBytes < 0, "limit_bytes %d is not valid: use 1 or more", c.LimitBytes)
	refuse(c.History < 0, "history %d is not valid: use 0 or more", c.History)
	refuse(c.MaxAttempts < Off || c.MaxAttempts > 65_535, "max_attempts %d is not valid: use 1 to 65,535, or turn it off", c.MaxAttempts)
	refuse(c.AckWait > 0 && c.AckWait < time.Millisecond, "ack_wait %s is not valid: use 1ms or more", c.AckWait)
	refuse(c.Unmatched != "" && c.Unmatched != Hold && c.Unmatched != Reject && c.Unmatched != Discard,
		"unmatched %.40q is not valid: use hold, reject or discard", c.Unmatched)
	refuse(c.Topic && c.Unmatched != "", "topic and unmatched exclude each other, since a topic processes what no MOVE matches: remove one")
	refuse(name == DeadLetter && (c.Topic || c.Memory || c.Mailbox || c.SelfDestruct || c.Unmatched != "" && c.Unmatched != Hold),
		"%s always exists and holds what nothing matches: remove topic, memory, mailbox, self_destruct and unmatched", DeadLetter)
	return errors.Join(errs...)
}

// RetryDelay returns the wait after the given number of failed attempts. jitter,
// from 0 to 1, lengthens it by up to a fifth, but never past MaxBackoff.
func (c Config) RetryDelay(failed int, jitter float64) time.Duration {
	c = c.WithDefaults()
	delay := max(c.Backoff, 0)
	for ; failed > 1 && delay > 0 && delay < c.MaxBackoff; failed-- {
		delay *= 2
	}
	return min(delay+time.Duration(float64(delay)*jitter/5), c.MaxBackoff)
}
