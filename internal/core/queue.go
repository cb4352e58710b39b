package core

import (
	"maps"
	"strings"

	"github.com/queuegraph/qengine/internal/suggest"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

// A queueRecord is what is declared about a queue. It is stored as JSON.
type queueRecord struct {
	Name     string       `json:"name"`
	Declared queue.Config `json:"config"`
	FromFile bool         `json:"from_file,omitempty"`
	// Offering is set until a new default selector has seen all that is held.
	Offering bool `json:"offering,omitempty"`
	// Closing is set once the queue is deleted. It then has no name in the
	// graph, and lasts until its messages have left.
	Closing *disposal `json:"closing,omitempty"`
}

// A disposal says where a deleted queue's own messages go.
type disposal struct {
	Discard bool   `json:"discard,omitempty"`
	Target  string `json:"target,omitempty"` // dead-letter, if it does not exist
	// SelfDestruct makes it an exception, and drops the copies.
	SelfDestruct bool `json:"self_destruct,omitempty"`
	Bounce       bool `json:"bounce,omitempty"`
}

// A lane is the log of one priority, or of history.
type lane struct {
	head  position // no slot before it is in use
	tail  position // the next to be given out
	count int64

	flushed position // the tail at the last flush
	booked  position // the tail in the stored books
	// oldest is the first slot in use, if that is known.
	oldest          position
	oldestPublished int64
}

// queueBooks is a queue's stored counts.
type queueBooks struct {
	lanes                  [laneCount]lane
	states                 [stateCount]int64
	count, bytes, borrowed int64 // of unprocessed messages
	ids                    seenIDs

	arrived, accepted, copied, paid, processed, duplicates, retries int64
	exceptions, discarded, refused                                  [reasonCount]int64
}

type queueState struct {
	id     uint64
	space  *space
	config queue.Config // with defaults
	queueRecord
	queueBooks

	pages  map[uint64]*page
	recent [4]*page

	// Selectors from and into the queue, and its producers.
	outgoing, incoming, producers map[uint64]*selectorState
	exceptionSelectors            map[selector.When]*selectorState
	routing
	copiers     selector.Index[*selectorState]
	copierCount int
	replayers   []*selectorState
	copyStamp   uint64 // tells whether the message being copied has reached this queue

	// reserved is room that is promised to a commit which is being planned.
	reserved, reservedBytes int64
	waiters                 []roomWaiter
	holdUps                 []holdUp // by its own messages
	line                    line
	stalls                  map[*queueState]*stall // by the queue they wait for
	sweep                   *sweep
	trimmer                 historyTrimmer
	idAlarm                 alarm

	dirty, unbooked bool
}

func (c *Core) newQueue(id uint64, rec queueRecord) *queueState {
	q := &queueState{id: id, space: &c.durable, queueRecord: rec, config: rec.Declared.WithDefaults()}
	if q.config.Memory {
		q.space = &c.volatile
	}
	for i := range q.lanes {
		start := laneStart(i)
		q.lanes[i] = lane{head: start, tail: start, flushed: start, booked: start}
	}
	q.outgoing, q.incoming, q.producers = map[uint64]*selectorState{}, map[uint64]*selectorState{}, map[uint64]*selectorState{}
	q.dispatcher.queue, q.trimmer.queue, q.line.queue = q, q, q
	q.idAlarm.fire = func() { c.forgetOlderIDs(q) }
	c.queuesByID[id] = q
	if rec.Closing == nil {
		c.queues[rec.Name] = q
	}
	return q
}

// tally counts a slot in or out.
func (b *queueBooks) tally(s *slot, sign int64) {
	b.states[s.state] += sign
	if s.state == processed {
		return
	}
	b.count += sign
	b.bytes += sign * int64(s.size)
	if s.has(borrowed) {
		b.borrowed += sign
	}
}

// own returns how many unprocessed messages have their home here.
func (b *queueBooks) own() int64 { return b.count - b.borrowed }

func (q *queueState) hasRoom(size uint32) bool {
	return q.count+q.reserved < q.config.Limit && q.bytes+q.reservedBytes+int64(size) <= q.config.LimitBytes
}

func (q *queueState) reserve(size uint32, sign int64) {
	q.reserved += sign
	q.reservedBytes += sign * int64(size)
}

// everything returns a to-do list of all unprocessed messages.
func (q *queueState) everything() (all spans) {
	for _, l := range q.lanes[:historyLane] {
		if l.count > 0 {
			all = append(all, span{l.head, l.tail})
		}
	}
	return all
}

func (c *Core) queueNamed(name string) (*queueState, error) {
	if q := c.queues[name]; q != nil {
		return q, nil
	}
	if err := queue.CheckName(name); err != nil {
		return nil, err
	}
	return nil, c.noSuchQueue(name)
}

// addressee returns the queue of that name, or else the mailbox with the longest part of it, or nil.
func (c *Core) addressee(name string) *queueState {
	if q := c.queues[name]; q != nil {
		return q
	}
	for end := strings.LastIndexByte(name, '.'); end > 0; end = strings.LastIndexByte(name[:end], '.') {
		if q := c.queues[name[:end]]; q != nil && q.config.Mailbox {
			return q
		}
	}
	return nil
}

// mostHinted bounds the names that are searched for a hint, since a refused publish asks for one.
const mostHinted = 2000

func (c *Core) noSuchQueue(name string) error {
	hint := ""
	if len(c.queues) <= mostHinted {
		hint = suggest.Hint(name, maps.Keys(c.queues))
	}
	return queue.ErrNoQueue.Withf("there is no queue %q%s: check the name, or declare the queue first", name, hint)
}
