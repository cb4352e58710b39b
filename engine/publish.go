package engine

import (
	"context"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/internal/core"
	"github.com/queuegraph/qengine/internal/link"
	"github.com/queuegraph/qengine/queue"
)

// Publish stores a message in the named queue, and returns once it is synced.
// A full queue refuses it with ErrQueueFull, unless an exception selector takes
// it or [edge.WaitForRoom] is given. If ctx ends while it waits for room, it is
// not stored. Without such a queue it is kept in dead-letter, and the error is ErrNoQueue.
func (e *Engine) Publish(ctx context.Context, queueName string, m queue.Message, options ...edge.PublishOption) (queue.Receipt, error) {
	sum := link.Sum(options)
	return edge.Pending(link.NewTicket(e.publishOne(ctx, lineName{queue: queueName}, &m, sum))).Wait(answerContext(ctx, sum))
}

// PublishAsync is Publish without waiting for the receipt, so that many
// messages share one sync. They enter the queue in the order of the calls. It
// blocks only while the pipeline is full.
func (e *Engine) PublishAsync(ctx context.Context, queueName string, m queue.Message, options ...edge.PublishOption) Pending {
	return edge.Pending(link.NewTicket(e.publishOne(ctx, lineName{queue: queueName}, &m, link.Sum(options))))
}

// PublishBatch publishes up to 65,536 messages in order. Each has a receipt of
// its own, and may be refused on its own: the error is the first such refusal.
func (e *Engine) PublishBatch(ctx context.Context, queueName string, messages []queue.Message, options ...edge.PublishOption) ([]queue.Receipt, error) {
	return e.PublishBatchAsync(ctx, queueName, messages, options...).Wait(answerContext(ctx, link.Sum(options)))
}

// PublishBatchAsync is to PublishBatch what PublishAsync is to Publish.
func (e *Engine) PublishBatchAsync(ctx context.Context, queueName string, messages []queue.Message, options ...edge.PublishOption) edge.PendingBatch {
	return edge.PendingBatch(link.NewTicket(e.publishBatch(ctx, lineName{queue: queueName}, messages, link.Sum(options)), len(messages)))
}

// answerContext returns the context in which to wait for receipts. A publish
// that waits is given up when ctx ends, and then says what really happened.
func answerContext(ctx context.Context, options link.PublishOptions) context.Context {
	if options.Waits() {
		return context.WithoutCancel(ctx)
	}
	return ctx
}

func checkBatchSize(count int) error {
	if count > link.MaxBatch {
		return ErrTooLarge.Withf("a batch has %d messages: send at most %d at once", count, link.MaxBatch)
	}
	return nil
}

// A batch is messages for one queue that are answered together.
type batch struct {
	core.Publish
	ids       []messageID
	bodyBytes int
	done      chan struct{}
	answered  bool
	// leave, for a batch that may wait, frees its share of its line.
	leave func()
}

func (e *Engine) newBatch(to lineName, options link.PublishOptions, capacity int) *batch {
	b := &batch{ids: make([]messageID, 0, capacity), done: make(chan struct{})}
	b.Publish = core.Publish{Queue: to.queue, Options: options, Entries: make([]core.Entry, 0, capacity), Caller: b}
	if to.producer != nil {
		b.Producer = &to.producer.session
	}
	e.intake.push(b)
	e.intake.encoder.restart()
	return b
}

func (b *batch) Done() <-chan struct{} { return b.done }
func (b *batch) run(d *driver)         { d.core.Publish(&b.Publish) }
func (b *batch) abort(err error)       { b.Answer(err) }

func (b *batch) add(id messageID, entry core.Entry) {
	b.ids, b.Entries = append(b.ids, id), append(b.Entries, entry)
}

func (b *batch) Receipt(index int) queue.Receipt {
	e := &b.Entries[index]
	return queue.Receipt{ID: b.ids[index].String(), Outcome: e.Outcome.Public(), Err: e.Err}
}

// Answer releases the receipts. With an error, none of them can be trusted.
func (b *batch) Answer(err error) {
	if b.answered {
		return
	}
	if b.answered = true; err != nil {
		b.Fail(err, true)
	}
	for i := range b.Entries {
		b.Entries[i].Record = nil // a receipt that is kept must not keep the body
	}
	if b.leave != nil {
		b.leave()
	}
	close(b.done)
}

// Bounds on the single publishes that share a batch, which no commit can split.
const (
	joinedMessages  = 256
	joinedBodyBytes = 96 << 10
)

// publishOne adds a message that never waits to the batch before it, when it can.
func (e *Engine) publishOne(ctx context.Context, to lineName, m *queue.Message, options link.PublishOptions) (link.Results, int) {
	if options != (link.PublishOptions{}) || to.producer != nil || m.Check(e.options.MaxBodyBytes) != nil {
		return e.publishBatch(ctx, to, []queue.Message{*m}, options), 0
	}
	in := e.intake
	if err := in.lockForPublish(ctx, nil); err != nil {
		return link.Refusal(err), 0
	}
	defer in.mu.Unlock()
	b := in.open
	if b == nil || b.Queue != to.queue {
		if err := queue.CheckName(to.queue); err != nil {
			return link.Refusal(err), 0
		}
		b = e.newBatch(to, options, 1)
	} else if len(b.Entries) == joinedMessages || b.bodyBytes >= joinedBodyBytes {
		b = e.newBatch(to, options, len(b.Entries))
	}
	in.open, b.bodyBytes = b, b.bodyBytes+len(m.Body)
	id := in.encoder.idFor(m)
	b.add(id, in.encoder.passing.encode(m, to.queue, id))
	in.unrouted = in.unrouted.plus(load{1, len(m.Body)}, 1)
	return b, len(b.Entries) - 1
}

func (e *Engine) publishBatch(ctx context.Context, to lineName, messages []queue.Message, options link.PublishOptions) link.Results {
	if err := queue.CheckName(to.queue); err != nil {
		return link.Refusal(err)
	}
	if err := checkBatchSize(len(messages)); err != nil || len(messages) == 0 {
		return link.Refusal(err)
	}
	var line *lineName
	in := e.intake
	records := &in.encoder.passing
	if options.Waits() || to.producer != nil {
		line, records = &to, &in.encoder.lasting
	}
	if err := in.lockForPublish(ctx, line); err != nil {
		return link.Refusal(err)
	}
	defer in.mu.Unlock()
	in.open = nil
	b, size := e.newBatch(to, options, len(messages)), load{messages: len(messages)}
	for i := range messages {
		m := &messages[i]
		if err := m.Check(e.options.MaxBodyBytes); err != nil {
			b.add(messageID{}, core.Entry{Err: err})
			continue
		}
		id := messageID{generated: link.KeyedID(options.Key, i)}
		if options.Key == [16]byte{} || m.ID != "" {
			id = in.encoder.idFor(m)
		}
		b.add(id, records.encode(m, to.queue, id))
		size.bytes += len(b.Entries[i].Record)
	}
	in.unrouted = in.unrouted.plus(size, 1)
	if line != nil {
		e.joinLine(ctx, b, to, size)
	}
	return b
}

// joinLine counts a batch that may wait against its line, and has it given up when ctx ends.
func (e *Engine) joinLine(ctx context.Context, b *batch, line lineName, size load) {
	in := e.intake
	in.lines[line] = in.lines[line].plus(size, 1)
	stop := func() bool { return false }
	if ctx.Done() != nil {
		stop = context.AfterFunc(ctx, func() {
			// An engine that takes no more commands answers the batch by itself.
			_ = in.add(notice(func(c *core.Core) { c.GiveUp(&b.Publish, ctx.Err()) }))
		})
	}
	b.leave = func() {
		stop()
		in.leaveLine(line, size)
	}
}
