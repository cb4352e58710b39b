// Package edge holds the producers and consumers through which messages enter
// and leave a graph. An embedded engine and a client hand out the same types,
// so code written against them works with both.
//
// Methods copy what they are given, and the caller owns what they return, unless
// their comments say otherwise. A call whose context ends first may still take effect.
package edge

import (
	"errors"
	"time"

	"github.com/queuegraph/qengine/credit"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

// DefaultLease is how long a remote consumer may be silent, and how long any
// consumer has to come back after a restart.
const DefaultLease = 60 * time.Second

// Bounds on the state that a named producer or consumer keeps.
const (
	MaxStateKeys     = 65_536
	MaxStateKeyBytes = 512
	MaxStateBytes    = 1 << 30
)

// ConsumerConfig describes a consumer. The zero value takes every message, 64 at a time.
type ConsumerConfig struct {
	// Name makes the consumer durable: its selector outlives Close and restarts,
	// so that messages wait for it, until it is deleted. One user at a time is
	// attached to a name, and attaching again ends the earlier attachment.
	Name string
	// Credit is the most unsettled deliveries: 64 when zero, and none when
	// [credit.None]. For a COPY consumer it is the size of the buffer, 8192
	// when zero. Either way, no more is sent while 256 MiB are in hand.
	Credit int
	// Match and Filter are as in a selector.
	Match  string
	Filter string
	// Operation is selector.Move or selector.Copy. The default is Move, but
	// Copy on a topic or with Start. Copies need no settling.
	Operation selector.Operation
	// Start makes a COPY consumer read the queue's history before what arrives.
	Start Start
	// Declare creates the queue with these settings, in the same atomic step,
	// unless it exists.
	Declare *queue.Config

	// Lease closes the consumer when it has neither fetched nor settled for so
	// long. An embedded consumer has none by default, since it lives as long as
	// its engine. A client's has DefaultLease, and renews it by itself.
	Lease time.Duration
	// Hold is for a named consumer that passes messages to a protocol with
	// retries of its own. Its deliveries are exempt from ack_wait and time to
	// live. They stay in its hand through Close and restarts, and are delivered
	// again on attaching, in order, with the same tags and at no cost in attempts.
	// Only a Release counts toward max_attempts.
	Hold bool
	// Owner labels the consumer. A name can be attached again only with the same Owner.
	Owner string
}

// Start is a place in a queue's history. Set at most one field.
type Start struct {
	Oldest   bool
	Position queue.Position // as a peek at history reports it
	Time     time.Time      // the first message processed then or later
}

// Check reports every mistake in c.
func (c *ConsumerConfig) Check() error {
	_, triggerErr := selector.NewTrigger(c.Match, c.Filter)
	errs := []error{checkEdge(c.Name, c.Credit), triggerErr}
	refuse := func(wrong bool, format string, args ...any) {
		if wrong {
			errs = append(errs, queue.ErrInvalid.Withf(format, args...))
		}
	}
	replays := c.Start != Start{}
	refuse(c.Operation != "" && c.Operation != selector.Move && c.Operation != selector.Copy,
		"operation %.40q is not valid for a consumer: use move or copy", c.Operation)
	refuse(replays && c.Operation == selector.Move, "only a COPY consumer can start in history: use copy, or remove the start")
	refuse(c.Start.Oldest && c.Start.Position != 0 || !c.Start.Time.IsZero() && (c.Start.Oldest || c.Start.Position != 0),
		"the start is ambiguous: give one of oldest, a position and a time")
	refuse(c.Hold && (c.Name == "" || replays || c.Operation == selector.Copy), "hold needs a named consumer that moves: give a name, and no copy or start")
	refuse(c.Lease != 0 && (c.Lease < time.Millisecond || c.Lease > queue.MaxDuration), "lease %s is not valid: use 1ms to 10 years", c.Lease)
	refuse(len(c.Owner) > queue.MaxNameBytes, "owner has %d bytes: use at most %d", len(c.Owner), queue.MaxNameBytes)
	return errors.Join(errs...)
}

// ProducerConfig describes a producer.
type ProducerConfig struct {
	// Name makes the producer durable: its books and state outlive Close and
	// restarts, until it is deleted. Attaching again ends the earlier attachment.
	Name string
	// Credit is the most unpaid messages: 1024 when zero, and none when [credit.None].
	Credit int
	// Owner labels the producer. A name can be attached again only with the same Owner.
	Owner string
}

// Check reports every mistake in c.
func (c *ProducerConfig) Check() error { return checkEdge(c.Name, c.Credit) }

func checkEdge(name string, setting int) error {
	var nameErr error
	if name != "" {
		nameErr = queue.CheckName(name)
	}
	return errors.Join(nameErr, checkCredit(setting))
}

func checkCredit(setting int) error {
	if err := credit.Check(setting); err != nil {
		return queue.ErrInvalid.Withf("%v", err)
	}
	return nil
}
