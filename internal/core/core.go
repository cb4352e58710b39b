// Package core routes messages. It is a state machine with one writer, no
// goroutines and no clock: commands and the time go in, and Flush turns what
// they did into writes to a [KV] and into [Effects], which the caller releases
// once those writes are durable.
//
// Each message in a queue has a slot at a position that is never used again. A
// slot is either the queue's own, and its page then holds the message's record,
// or borrowed, and points at the lent slot upstream. So the chain of lenders is
// a list through the slots, and a hop writes no body.
//
// Invariants, between commands:
//   - A slot is lent exactly when a borrowed slot, or a consumer's hand, points back at it.
//   - A selector's Outstanding is the number of slots lent to it.
//   - A ready slot is in the to-do list of every route that matches it, or in a stall.
//   - A parked slot is in a stall, or in a sweep.
//
// The graph never changes while a message is being routed, and pages leave
// memory only in Flush, so a ref is good until then.
package core

import (
	"fmt"
	"runtime/debug"

	"github.com/queuegraph/qengine/credit"
	"github.com/queuegraph/qengine/queue"
)

// Bounds on the graph.
const (
	maxQueues     = 100_000
	maxSelectors  = 100_000
	maxAnnexBytes = 4 << 20
)

// Options bound a Core's memory.
type Options struct {
	CacheBytes int64 // of pages
	MaxEdges   int   // consumers and producers
	// A commit that touches JournalFrom queues and selectors goes to the
	// journal, which holds up to JournalBytes. 0 is the default of each.
	JournalFrom, JournalBytes int
}

// A Core is the state of one engine. It is not safe for concurrent use.
type Core struct {
	options           Options
	durable, volatile space
	journal           *journal // is durable's KV
	now               int64    // Unix nanoseconds
	diskFull          bool

	queues        map[string]*queueState
	queuesByID    map[uint64]*queueState // with deleted ones that still drain
	deadLetter    *queueState
	selectors     map[string]*selectorState // with consumers
	producers     map[string]*selectorState
	lenders       map[uint64]*selectorState // all that a slot may name
	consumers     map[string]*selectorState // by the id of their attachment
	consumerCount int
	dormant       []*selectorState       // whose target does not exist
	nameWatchers  map[uint64]*queueState // whose exceptions go where a name says
	addressed     []*route               // to "@address"

	totals       credit.Totals
	engineID     string
	graphVersion uint64
	nextID       uint64 // of queues, selectors and blobs
	turn         uint64 // orders the selectors that wait for their turn
	// exceptionHops counts the hops that one arrival has caused, so that copies
	// that multiply round a cycle come to an end.
	exceptionHops int

	cache    pageCache
	spares   spares
	alarms   alarms
	tasks    []task
	retrying *stall        // the one that is running
	bereft   []*queueState // lost a selector in this command, and may self-destruct
	groups   groupTails
	thin     thinPages
	recovery

	dirty   dirtyState
	effects Effects
}

// SetTime tells the core the time for the commands that follow. Timers fire in Work.
func (c *Core) SetTime(unixNanos int64) { c.now = unixNanos }

// SetDiskFull turns the refusal of publishes to durable queues on or off.
func (c *Core) SetDiskFull(full bool) { c.diskFull = full }

func (c *Core) newID() uint64 {
	c.nextID++
	return c.nextID
}

// failure carries an error of the store up to Guard. Routing cannot go on
// without its data, so no caller in between could do anything with it.
type failure struct{ err error }

func must(err error) {
	if err != nil {
		panic(failure{err})
	}
}

func damaged(format string, args ...any) {
	must(fmt.Errorf("the data is corrupt: "+format, args...))
}

// Guard runs f, which uses a Core. After an error the Core must not be used again.
func Guard(f func()) (err error) {
	defer func() {
		switch cause := recover().(type) {
		case nil:
		case failure:
			err = queue.ErrStore.Withf("the store failed: %v", cause.err)
		default:
			err = queue.ErrStore.Withf("the engine stopped on an internal error: %v\n%s", cause, debug.Stack())
		}
	}()
	f()
	return nil
}
