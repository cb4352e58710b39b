// Package selector defines the edges between queues: what triggers them, what
// they do, and how those that match an address are found.
//
// It holds values and rules only: nothing in it blocks or is stored until it is
// given to an engine or a client.
package selector

import (
	"cmp"
	"errors"

	"github.com/queuegraph/qengine/credit"
	"github.com/queuegraph/qengine/queue"
)

// An Operation is what a selector does with a message.
type Operation string

// The operations. Move and Bounce take the message.
const (
	Move   Operation = "move"   // lends it, for one credit
	Copy   Operation = "copy"   // duplicates it, with no credit and no flow control
	Bounce Operation = "bounce" // a Move that makes the return address the address
)

// When names the exception that triggers an exception selector.
type When string

// The exception selectors. A queue has at most one of each.
const (
	Default    When = "default"     // no ordinary Move or Bounce matches
	Overflow   When = "overflow"    // the queue is at its limit
	DeadLetter When = "dead-letter" // every exception that has no more specific selector
)

// Pay says when a selector is paid.
type Pay string

// The values of Pay.
const (
	PayAtEnd     Pay = "end"     // when the message is finally processed
	PayOnArrival Pay = "arrival" // as soon as the target holds it, for the whole chain
)

// ByAddress is the target that stands for the queue that a message's address
// names, after the bounce if there is one. It matches only while that queue
// exists, and never the selector's own queue.
const ByAddress = "@address"

// Config declares a selector from one queue to another.
type Config struct {
	Name string
	From string

	// Match is an address pattern, where * stands for one token and a last >
	// for one or more. Filter is an expression over address, headers and the
	// JSON body. With neither, every message triggers the selector.
	Match  string
	Filter string
	// When makes this an exception selector, and excludes Match and Filter.
	When When

	// Exactly one of these holds the target: a queue's name, or ByAddress.
	Move   string
	Copy   string
	Bounce string

	// Credit is the window: 1024 when zero, and nothing when [credit.None].
	Credit int
	// Pay defaults to PayAtEnd. Exception selectors and ByAddress always pay on arrival.
	Pay    Pay
	Paused bool
}

// Operation returns what the selector does.
func (c *Config) Operation() Operation {
	switch {
	case c.Copy != "":
		return Copy
	case c.Bounce != "":
		return Bounce
	}
	return Move
}

// Target returns where the selector leads.
func (c *Config) Target() string { return cmp.Or(c.Move, c.Copy, c.Bounce) }

// PaysOnArrival reports whether the selector hands a message over for good instead of lending it.
func (c *Config) PaysOnArrival() bool {
	return c.Pay == PayOnArrival || c.When != "" || c.Target() == ByAddress
}

// Check reports every mistake in c that shows without the rest of the graph.
func (c *Config) Check() error {
	var errs []error
	refuse := func(wrong bool, format string, args ...any) {
		if wrong {
			errs = append(errs, queue.ErrInvalid.Withf(format, args...))
		}
	}
	checkName := func(field, name, meaning string) {
		err := queue.CheckName(name)
		refuse(name == "", "%s is missing: give %s", field, meaning)
		refuse(name != "" && err != nil, "%s: %v", field, err)
	}
	checkName("name", c.Name, "the selector a name")
	checkName("from", c.From, "the queue that it takes messages from")
	if c.Target() != ByAddress {
		checkName(string(c.Operation()), c.Target(), "the target queue after move, copy or bounce")
	}
	refuse(c.Move+c.Copy+c.Bounce != c.Target(), "move, copy and bounce exclude each other: keep one, and declare a second selector for the other")

	refuse(c.When != "" && c.When != Default && c.When != Overflow && c.When != DeadLetter,
		"when %.40q is not valid: use default, overflow or dead-letter", c.When)
	refuse(c.When != "" && c.Match+c.Filter != "", "when excludes match and filter: sort exceptions with selectors on the target queue")
	refuse(c.When != "" && c.Copy != "", "an exception selector must take the message: use move or bounce")
	refuse(c.When != "" && c.Target() == c.From, "an exception selector cannot lead to its own queue: name another")
	if _, err := NewTrigger(c.Match, c.Filter); err != nil {
		errs = append(errs, err)
	}

	err := credit.Check(c.Credit)
	refuse(err != nil, "%v", err)
	refuse(c.Pay != "" && c.Pay != PayAtEnd && c.Pay != PayOnArrival, "pay %.40q is not valid: use end or arrival", c.Pay)
	refuse(c.Copy != "" && (c.Credit != 0 || c.Pay != ""), "a copy has no flow control: remove credit and pay, or use move")
	refuse(c.Copy == "" && c.Pay == PayAtEnd && c.PaysOnArrival(), "exception selectors and %q always pay on arrival: remove pay", ByAddress)
	return errors.Join(errs...)
}
