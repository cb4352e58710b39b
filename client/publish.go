package client

import (
	"context"
	"sort"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/internal/link"
	"github.com/queuegraph/qengine/internal/wire"
	"github.com/queuegraph/qengine/queue"
)

// Publish returns once the message is durable, or refused. It copies the message.
//
// If ctx ends while the publish waits for room or payment, the receipt tells
// what became of the message. If it ends otherwise, or the error is
// ErrUnavailable, the message may or may not be stored: give it an ID to make a
// retry of your own safe.
func (c *Client) Publish(ctx context.Context, queueName string, m queue.Message, options ...edge.PublishOption) (queue.Receipt, error) {
	sum := link.Sum(options)
	return edge.Pending(link.NewTicket(c.publishOne(ctx, queueName, &m, sum, true))).Wait(outcomeContext(ctx, sum))
}

// PublishAsync is Publish without waiting for the receipt. Messages enter a
// queue in the order of the calls. It blocks only while the pipeline is full.
//
// A lone message is sent at once. Those that follow while it is under way
// travel as one batch, and get their receipts together.
func (c *Client) PublishAsync(ctx context.Context, queueName string, m queue.Message, options ...edge.PublishOption) Pending {
	return edge.Pending(link.NewTicket(c.publishOne(ctx, queueName, &m, link.Sum(options), false)))
}

// PublishBatch publishes messages in order, and returns a receipt for each and the first of their errors.
func (c *Client) PublishBatch(ctx context.Context, queueName string, messages []queue.Message, options ...edge.PublishOption) ([]queue.Receipt, error) {
	return c.PublishBatchAsync(ctx, queueName, messages, options...).Wait(outcomeContext(ctx, link.Sum(options)))
}

// PublishBatchAsync is PublishBatch without waiting for the receipts.
func (c *Client) PublishBatchAsync(ctx context.Context, queueName string, messages []queue.Message, options ...edge.PublishOption) edge.PendingBatch {
	if len(messages) > link.MaxBatch {
		return edge.PendingBatch(link.NewTicket(link.Refusal(ErrTooLarge.Withf("a batch has %d messages: send at most %d at once", len(messages), link.MaxBatch)), len(messages)))
	}
	sum := link.Sum(options)
	var all parts
	c.mu.Lock()
	defer c.mu.Unlock()
	if l := c.lanes[queueName]; l != nil && sum.Waits() {
		c.seal(l) // a batch that may wait shares its fate with no other call
	}
	for i := range messages {
		all.add(c.enqueue(ctx, queueName, &messages[i], sum))
	}
	if l := c.lanes[queueName]; l != nil && (sum.Waits() || l.idle()) {
		c.seal(l)
	}
	return edge.PendingBatch(link.NewTicket(all.results(), len(messages)))
}

// outcomeContext lets a publish that ctx gives up wait for the engine to say what became of it.
func outcomeContext(ctx context.Context, o link.PublishOptions) context.Context {
	if o.Waits() {
		return context.WithoutCancel(ctx)
	}
	return ctx
}

func (c *Client) publishOne(ctx context.Context, name string, m *queue.Message, o link.PublishOptions, awaited bool) (link.Results, int) {
	alone := o.WaitUntilPaid || awaited && o.WaitForRoom
	c.mu.Lock()
	defer c.mu.Unlock()
	if l := c.lanes[name]; l != nil && alone {
		c.seal(l)
	}
	results, index := c.enqueue(ctx, name, m, o)
	if l := c.lanes[name]; l != nil && (alone || l.idle()) {
		c.seal(l)
	}
	return results, index
}

// enqueue adds m to the open batch of its queue. The mutex is held, but released while the pipeline is full.
func (c *Client) enqueue(ctx context.Context, name string, m *queue.Message, o link.PublishOptions) (link.Results, int) {
	if err := c.checkSize(m); err != nil {
		return link.Refusal(err), 0
	}
	if err := c.awaitRoom(ctx, func() bool {
		l := c.lanes[name]
		return l != nil && l.full()
	}); err != nil {
		return link.Refusal(err), 0
	}
	l := c.lanes[name]
	if l != nil && l.open != nil && !l.open.admits(ctx, o) {
		c.seal(l)
		l = c.lanes[name]
	}
	if l == nil {
		l = &lane{name: name}
		c.lanes[name] = l
	}
	if l.open == nil {
		b, err := c.newBatch(ctx, l, o)
		if err != nil {
			return link.Refusal(err), 0
		}
		l.open = b
	}
	b := l.open
	index, size := b.add(m)
	l.add(1, size)
	if c.load.add(1, size); b.count == wire.BatchMessages || b.frame.Len() >= wire.BatchBytes {
		c.seal(l)
	}
	return b, index
}

// checkSize refuses what is too large to send. The engine words, and counts, every other refusal.
func (c *Client) checkSize(m *queue.Message) error {
	if limit := c.MaxBodyBytes(); wire.Oversized(m, limit) {
		if err := m.Check(limit); err != nil {
			return err
		}
		return ErrTooLarge.Withf("the message has more than %d header names: move data to the body", queue.MaxHeaderValues)
	}
	return nil
}

// awaitRoom blocks while the client's pipeline is full, or the caller's part of it. The mutex is held.
func (c *Client) awaitRoom(ctx context.Context, full func() bool) error {
	for {
		if c.refusal != nil {
			return c.refusal
		}
		if err := ctx.Err(); err != nil || !c.load.full() && !full() {
			return err
		}
		freed := c.load.freed()
		c.mu.Unlock()
		select {
		case <-freed:
		case <-ctx.Done():
		}
		c.mu.Lock()
	}
}

// parts are the receipts of one call whose messages lie in several batches.
type parts struct {
	list []part
	done chan struct{}
}

// A part is count messages from index first of a batch, and from index start of the call.
type part struct {
	results             link.Results
	start, first, count int
}

func (p *parts) add(results link.Results, index int) {
	start := 0
	if len(p.list) > 0 {
		last := &p.list[len(p.list)-1]
		if b, ok := results.(*batch); ok && last.results == link.Results(b) && index == last.first+last.count {
			last.count++
			return
		}
		start = last.start + last.count
	}
	p.list = append(p.list, part{results, start, index, 1})
}

func (p parts) results() link.Results {
	if len(p.list) == 1 && p.list[0].first == 0 {
		return p.list[0].results
	}
	p.done = make(chan struct{})
	go func() {
		for _, part := range p.list {
			<-part.results.Done()
		}
		close(p.done)
	}()
	return &p
}

func (p *parts) Done() <-chan struct{} { return p.done }

func (p *parts) Receipt(index int) queue.Receipt {
	in := p.list[sort.Search(len(p.list), func(i int) bool { return p.list[i].start > index })-1]
	return in.results.Receipt(in.first + index - in.start)
}
