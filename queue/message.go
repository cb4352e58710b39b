// Package queue defines messages, queue settings, their limits, and the
// catalogue of errors that every part of qengine shares.
//
// It holds values and rules only: nothing in it blocks or is stored until it is
// given to an engine or a client.
package queue

import (
	"cmp"
	"time"
)

// Limits on a message.
const (
	DefaultMaxBodyBytes = 1 << 20  // unless the engine is opened with another
	MaxHeaderBytes      = 32 << 10 // a publisher's header names and values together
	MaxHeaderValues     = 256
	MaxNameBytes        = 255 // a name, an id or a group
	MaxAddressBytes     = 512
	MaxPriority         = 9
	MaxDuration         = 10 * 365 * 24 * time.Hour // any delay, lease or time to live

	// MaxEnvelopeBytes bounds everything but the body of a delivered message,
	// written as NATS or HTTP headers, with all that the engine may add.
	MaxEnvelopeBytes = 48 << 10
)

// A Message is what moves through the graph. Only Body is needed, and it may be empty.
type Message struct {
	// ID is a UUIDv7 unless the publisher gives one. A given ID is stored once
	// per queue within the queue's DedupeWindow.
	ID string `json:"id"`
	// Address is what selectors match: tokens joined by dots. It defaults to
	// the name of the queue that the message is published to.
	Address string `json:"address"`
	// ReturnAddress becomes the address when the message is bounced.
	ReturnAddress string  `json:"return_address"`
	Headers       Headers `json:"headers"`
	Body          []byte  `json:"body"`

	// Group orders messages: a queue lends only the oldest message of a group,
	// and the next once that is paid.
	Group string `json:"group,omitempty"`
	// Priority is 0 to 9. Higher goes first, but never reorders a group.
	Priority int `json:"priority,omitempty"`
	// TTL is the time to live for the whole journey, counted from the publish.
	// Zero means for ever. On a delivered message it is the time that was left.
	TTL time.Duration `json:"-"`
	// Delay and NotBefore keep the message in its first queue until the later
	// of the two has passed. Both are zero on a delivered message.
	Delay     time.Duration `json:"-"`
	NotBefore time.Time     `json:"-"`
}

// Check reports why m cannot be published to an engine with the given limit on bodies.
func (m *Message) Check(maxBodyBytes int) error {
	if len(m.Body) > maxBodyBytes {
		return ErrTooLarge.Withf("the body has %d bytes and the limit is %d: send less, or raise the engine's limit on bodies", len(m.Body), maxBodyBytes)
	}
	if m.Priority < 0 || m.Priority > MaxPriority {
		return ErrInvalid.Withf("priority %d is not valid: use 0 to %d, higher first", m.Priority, MaxPriority)
	}
	if !m.NotBefore.IsZero() && m.NotBefore.Year() > 2200 {
		return ErrInvalid.Withf("the not-before time %s is not valid: use one before the year 2200", m.NotBefore.Format(time.RFC3339))
	}
	return cmp.Or(
		checkLabel("id", m.ID),
		checkLabel("group", m.Group),
		checkAddress("address", m.Address),
		checkAddress("return address", m.ReturnAddress),
		checkDuration("ttl", m.TTL),
		checkDuration("delay", m.Delay),
		m.Headers.check(),
	)
}

func checkDuration(field string, d time.Duration) error {
	if d < 0 || d > MaxDuration {
		return ErrInvalid.Withf("%s %s is not valid: use a duration from 0 to 10 years, such as 90s", field, d)
	}
	return nil
}
