// Package cli does the work behind the commands that are more than one call:
// pumping lines in, writing deliveries out, running a program for each, and
// looking a graph over for likely mistakes.
package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strconv"
	"sync/atomic"
	"time"
	"unicode/utf8"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/internal/textin"
	"github.com/queuegraph/qengine/queue"
)

// The pipeline holds at most batchesInFlight batches, each of batchLines lines
// or batchBytes bytes, or of one longer line.
const (
	batchLines      = 1024
	batchBytes      = 256 << 10
	batchesInFlight = 16
)

// receiptGrace is how long the receipts of what was sent may take once publishing has stopped.
const receiptGrace = 10 * time.Second

// A Publisher is an engine, near or far. It copies the messages that it is given.
type Publisher interface {
	PublishBatchAsync(ctx context.Context, name string, messages []queue.Message, options ...edge.PublishOption) edge.PendingBatch
}

// A LinePump publishes each line of its input as a message, in order.
type LinePump struct {
	Queue string
	// Envelope is what every message has beside its body. An ID in it is a
	// prefix, to which a dash and the line's number are added.
	Envelope queue.Message
	Options  []edge.PublishOption
	// Skip is how many lines to pass over first.
	Skip int64

	confirmed, sent atomic.Int64
	firstNotUTF8    atomic.Int64
	spare           chan batch // sent, and free to be filled again
}

// A Tally says what became of the lines that were sent.
type Tally struct {
	// Confirmed counts the lines with a durable outcome, which the next four divide.
	Confirmed int64 `json:"confirmed"`
	Stored    int64 `json:"stored"`
	Duplicate int64 `json:"duplicate"`
	Diverted  int64 `json:"diverted"`
	Discarded int64 `json:"discarded"`
	// Through is the last line up to which all are confirmed or skipped.
	Through int64 `json:"confirmed_through"`
	// Refused lines were not stored. Unknown ones got no answer, and may have been.
	Refused int64 `json:"refused"`
	Unknown int64 `json:"unknown"`
}

// Progress returns how many lines are confirmed, and how many sent. It may be called during Run.
func (p *LinePump) Progress() (confirmed, sent int64) { return p.confirmed.Load(), p.sent.Load() }

// FirstNotUTF8 returns the number of the first line that was not UTF-8, or 0.
func (p *LinePump) FirstNotUTF8() int64 { return p.firstNotUTF8.Load() }

// Run returns once every line is durable. At the first failure, or when ctx
// ends, it sends no more, and still learns the outcome of what is on its way.
// It may leave a goroutine blocked in a read of lines.
func (p *LinePump) Run(ctx context.Context, to Publisher, lines *textin.Lines) (Tally, error) {
	sending, stop := context.WithCancel(ctx)
	defer stop()
	waiting, giveUp := context.WithCancel(context.WithoutCancel(ctx))
	defer giveUp()
	context.AfterFunc(sending, func() {
		select {
		case <-time.After(receiptGrace):
			giveUp()
		case <-waiting.Done():
		}
	})

	batches, flights := make(chan batch, 1), make(chan flight, batchesInFlight)
	p.spare = make(chan batch, 3) // one is being filled, one waits and one is being sent
	go p.read(sending, lines, batches)
	var inputErr error // owned by the sender until it closes flights
	go func() {
		defer close(flights)
		inputErr = p.send(sending, to, batches, flights)
	}()

	tally := Tally{Through: p.Skip}
	var failure error
	for f := range flights {
		receipts := f.await(waiting)
		for i := range receipts {
			if tally.add(&receipts[i]); receipts[i].Err != nil && failure == nil {
				failure = fmt.Errorf("line %d: %w", p.Skip+tally.Confirmed+tally.Refused+tally.Unknown, receipts[i].Err)
				stop()
			}
		}
		p.confirmed.Store(tally.Confirmed)
	}
	switch {
	case failure == nil:
		return tally, inputErr
	case ctx.Err() != nil && errors.Is(failure, context.Canceled):
		return tally, ctx.Err()
	}
	return tally, failure
}

// A batch is some lines, or the end of the input.
type batch struct {
	messages []queue.Message
	bodies   []byte
	end      error
}

type flight struct {
	pending edge.PendingBatch
	count   int
}

func (p *LinePump) read(ctx context.Context, lines *textin.Lines, batches chan<- batch) {
	for {
		b := p.readBatch(lines)
		select {
		case batches <- b:
		case <-ctx.Done():
			return
		}
		if b.end != nil {
			return
		}
	}
}

// readBatch never waits for input while it holds a line, so a slow source is published as it comes.
func (p *LinePump) readBatch(lines *textin.Lines) batch {
	var b batch
	select {
	case b = <-p.spare:
	default:
	}
	for int64(lines.Number()) < p.Skip {
		if b.end = lines.Skip(); b.end != nil {
			return b
		}
	}
	for len(b.messages) == 0 || len(b.messages) < batchLines && len(b.bodies) < batchBytes && lines.Buffered() {
		line, err := lines.Next()
		if err != nil {
			b.end = err
			break
		}
		if !utf8.Valid(line) {
			p.firstNotUTF8.CompareAndSwap(0, int64(lines.Number()))
		}
		m := p.Envelope
		b.bodies = append(b.bodies, line...)
		m.Body = b.bodies[len(b.bodies)-len(line):]
		if m.ID != "" {
			m.ID += "-" + strconv.Itoa(lines.Number())
		}
		b.messages = append(b.messages, m)
	}
	return b
}

func (p *LinePump) send(ctx context.Context, to Publisher, batches <-chan batch, flights chan<- flight) error {
	for {
		var b batch
		select {
		case b = <-batches:
		case <-ctx.Done():
		}
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if len(b.messages) > 0 {
			p.sent.Add(int64(len(b.messages)))
			flights <- flight{to.PublishBatchAsync(ctx, p.Queue, b.messages, p.Options...), len(b.messages)}
		}
		if errors.Is(b.end, io.EOF) {
			return nil
		}
		if b.end != nil {
			return b.end
		}
		select {
		case p.spare <- batch{messages: b.messages[:0], bodies: b.bodies[:0]}:
		default:
		}
	}
}

func (f flight) await(ctx context.Context) []queue.Receipt {
	receipts, _ := f.pending.Wait(ctx) // each receipt has its own error
	if receipts == nil {
		unanswered := queue.Receipt{Err: queue.ErrUnavailable.Withf("the engine gave no answer")}
		for range f.count {
			receipts = append(receipts, unanswered)
		}
	}
	return receipts
}

// add counts the receipt of the next line.
func (t *Tally) add(r *queue.Receipt) {
	switch r.Outcome {
	case queue.Stored:
		t.Stored++
	case queue.Duplicate:
		t.Duplicate++
	case queue.Diverted:
		t.Diverted++
	case queue.Discarded:
		t.Discarded++
	default:
		if InDoubt(r.Err) {
			t.Unknown++
		} else {
			t.Refused++
		}
		return
	}
	if t.Confirmed++; t.Refused+t.Unknown == 0 {
		t.Through++
	}
}

// InDoubt reports whether a publish that failed with err may have been stored all the same.
func InDoubt(err error) bool {
	return errors.Is(err, queue.ErrUnavailable) || errors.Is(err, queue.ErrClosed) || errors.Is(err, queue.ErrStore)
}
