package client

import (
	"cmp"
	"context"
	"encoding/hex"
	"fmt"
	"strings"
	"sync"

	"github.com/google/uuid"

	"github.com/queuegraph/qengine/internal/link"
	"github.com/queuegraph/qengine/internal/wire"
	"github.com/queuegraph/qengine/queue"
)

// Bounds on unconfirmed messages. A queue or producer has a quarter of the
// client's, so that one that waits for room leaves the others room to go on.
const (
	laneMessages = 16 << 10
	laneBytes    = 16 << 20
	lanesInAll   = 4

	// batchesAtOnce are sent without waiting to fill: one syncs while the other travels.
	batchesAtOnce = 2
	spareFrames   = 8
)

// usage counts unconfirmed messages.
type usage struct{ messages, bytes int }

func (u *usage) add(messages, bytes int) { u.messages, u.bytes = u.messages+messages, u.bytes+bytes }

func (u *usage) full() bool { return u.messages >= laneMessages || u.bytes >= laneBytes }

// load is the usage of the whole client.
type load struct {
	usage
	waiters chan struct{}
}

func (l *load) full() bool {
	return l.messages >= lanesInAll*laneMessages || l.bytes >= lanesInAll*laneBytes
}

// freed returns a channel that announce closes.
func (l *load) freed() <-chan struct{} {
	if l.waiters == nil {
		l.waiters = make(chan struct{})
	}
	return l.waiters
}

func (l *load) announce() {
	if l.waiters != nil {
		close(l.waiters)
		l.waiters = nil
	}
}

// A lane holds one queue's unconfirmed publishes. Its open batch fills while
// earlier ones are under way, and leaves when one of them is answered: the
// engine's pace sets the size of batches, and no timer does.
type lane struct {
	name string
	usage
	open *batch
	// brief and waiting count the batches under way that end by themselves, and those that may wait for room.
	brief, waiting int
}

// idle reports whether the open batch must leave now. It may stay only behind
// batches whose wait it would share at the engine.
func (l *lane) idle() bool {
	ahead := l.brief
	if l.open != nil && l.open.options.WaitForRoom {
		ahead += l.waiting
	}
	return ahead < batchesAtOnce
}

func (l *lane) count(b *batch, change int) {
	switch {
	case b.options.WaitUntilPaid:
	case b.options.WaitForRoom:
		l.waiting += change
	default:
		l.brief += change
	}
}

// A batch is a call that publishes messages to one queue. Its key makes it
// safe to repeat, and gives ids to the messages that have none.
type batch struct {
	*call
	options link.PublishOptions
	ending  <-chan struct{} // of the context that gives it up
	count   int
	bytes   int
	ids     []string // as given, up to the last message that has one
	runs    wire.Runs

	formatting sync.Once
	keyedIDs   string // of all its messages, end to end
}

func (c *Client) newBatch(ctx context.Context, l *lane, options link.PublishOptions) (*batch, error) {
	key, err := uuid.NewV7()
	if err != nil {
		return nil, fmt.Errorf("making an id: %w", err)
	}
	options.Key = key
	b := &batch{call: newCall(wire.KindPublish, 0, true), options: options}
	if n := len(c.spare); n > 0 {
		b.frame, c.spare = c.spare[n-1], c.spare[:n-1]
	}
	b.frame.Text(l.name)
	b.frame.PublishOptions(options)
	b.finished = func() { c.confirm(l, b) }
	if b.waits = options.Waits(); b.waits && ctx.Done() != nil {
		b.ending = ctx.Done()
		b.unwatch = context.AfterFunc(ctx, func() {
			c.mu.Lock()
			defer c.mu.Unlock()
			if l.open == b {
				l.open = nil
				l.count(b, 1)
				c.finish(b.call, nil, ctx.Err())
			}
			c.giveUp(b.call, ctx.Err())
		})
	}
	return b, nil
}

func (b *batch) admits(ctx context.Context, o link.PublishOptions) bool {
	return o.WaitForRoom == b.options.WaitForRoom && o.WaitUntilPaid == b.options.WaitUntilPaid && (!b.waits || ctx.Done() == b.ending)
}

func (b *batch) add(m *queue.Message) (index, size int) {
	if m.ID != "" {
		b.ids = append(append(b.ids, make([]string, b.count-len(b.ids))...), m.ID)
	}
	before := b.frame.Len()
	b.frame.Message(m)
	size = b.frame.Len() - before
	b.count, b.bytes = b.count+1, b.bytes+size
	return b.count - 1, size
}

// seal sends the lane's open batch, if it has one. The mutex is held.
func (c *Client) seal(l *lane) {
	if b := l.open; b != nil {
		l.open = nil
		l.count(b, 1)
		c.begin(b.call)
	}
}

// confirm takes in the answer to a batch. The mutex is held.
func (c *Client) confirm(l *lane, b *batch) {
	if b.err == nil {
		if b.runs = b.reply.Receipts(); b.runs.Len() != b.count {
			b.err = cmp.Or(b.reply.Err(), fmt.Errorf("the engine sent %d receipts for %d messages", b.runs.Len(), b.count))
		}
	}
	if b.reply = nil; len(c.spare) < spareFrames && b.frame.Len() < 2*wire.BatchBytes {
		b.frame.Reset()
		c.spare = append(c.spare, b.frame)
	}
	b.frame = wire.Writer{Head: b.frame.Head}
	l.count(b, -1)
	l.add(-b.count, -b.bytes)
	c.load.add(-b.count, -b.bytes)
	c.load.announce()
	if l.idle() {
		c.seal(l)
	}
	if l.messages == 0 && c.lanes[l.name] == l {
		delete(c.lanes, l.name)
	}
}

func (b *batch) Done() <-chan struct{} { return b.done }

func (b *batch) Receipt(index int) queue.Receipt {
	receipt := queue.Receipt{Err: b.err}
	if b.err == nil {
		receipt = b.runs.At(index)
		receipt.Err = b.explain(receipt.Err)
	}
	if index < len(b.ids) && b.ids[index] != "" {
		receipt.ID = b.ids[index]
	} else if receipt.Outcome != "" {
		b.formatting.Do(b.formatIDs)
		receipt.ID = b.keyedIDs[index*idLength:][:idLength]
	}
	return receipt
}

const idLength = 36

// formatIDs allocates once for the batch. Its ids differ only in their last two bytes.
func (b *batch) formatIDs() {
	var ids strings.Builder
	ids.Grow(b.count * idLength)
	common := uuid.UUID(b.options.Key).String()[:idLength-4]
	for i := range b.count {
		id, digits := link.KeyedID(b.options.Key, i), [4]byte{}
		hex.Encode(digits[:], id[14:])
		ids.WriteString(common)
		ids.Write(digits[:])
	}
	b.keyedIDs = ids.String()
}
