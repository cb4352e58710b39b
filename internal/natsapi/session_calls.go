package natsapi

import (
	"context"
	"encoding/json"
	"errors"
	"slices"
	"sync"

	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/link"
	"github.com/queuegraph/qengine/internal/wire"
	"github.com/queuegraph/qengine/queue"
)

func (c *call) callVerb() error {
	verbName, name, body := c.Text(), c.Text(), c.Bytes()
	if err := c.Err(); err != nil {
		return err
	}
	if err := c.takeTurn(); err != nil {
		return err
	}
	defer func() { <-c.session.verbs }()
	if stream := c.session.stream; stream.Backlog() > unreadAnswerBytes {
		c.mayWait()
		if err := stream.AwaitRoom(c.ctx); err != nil {
			return err
		}
	}
	if verbName == wire.VerbPeek {
		return c.peek(name, body)
	}
	v, known := c.session.service.verbs[verbName]
	if !known {
		return queue.ErrInvalid.Withf("the engine has no call %.40q: upgrade it", verbName)
	}
	result, err := v.run(c.ctx, c.user, name, body)
	c.answer(err, func(w *wire.Writer) { w.Bytes(result) })
	return nil
}

// takeTurn waits until fewer than verbsAtOnce of the session's verbs run.
func (c *call) takeTurn() error {
	select {
	case c.session.verbs <- struct{}{}:
		return nil
	default:
	}
	c.mayWait()
	select {
	case c.session.verbs <- struct{}{}:
		return nil
	case <-c.ctx.Done():
		return c.ctx.Err()
	}
}

// peek sends the messages beside the page, since JSON would change headers that are not UTF-8.
func (c *call) peek(name string, body []byte) error {
	var options queue.PeekOptions
	if err := wire.ParseJSON(body, &options); err != nil {
		return err
	}
	page, err := c.session.service.peek(c.ctx, c.user, name, options)
	if err != nil {
		return err
	}
	messages := make([]queue.Message, len(page.Entries))
	for i := range page.Entries {
		messages[i], page.Entries[i].Message = page.Entries[i].Message, queue.Message{}
	}
	rest, err := json.Marshal(page)
	c.answer(err, func(w *wire.Writer) {
		w.Bytes(rest)
		w.Messages(messages)
	})
	return nil
}

// batches holds the memory of decoded batches, which the engine copies.
type batches struct{ pool sync.Pool }

func (b *batches) get() *[]queue.Message {
	if ms, ok := b.pool.Get().(*[]queue.Message); ok {
		return ms
	}
	return new([]queue.Message)
}

func (b *batches) put(ms *[]queue.Message) {
	clear(*ms)
	b.pool.Put(ms)
}

func (c *call) publish(name string, options link.PublishOptions) error {
	s := c.session.service
	messages := s.batches.get()
	*messages = c.Batch(*messages)
	if err := c.Err(); err != nil {
		return err
	}
	refusals, err := c.refusals(name, *messages)
	if err != nil {
		return err
	}
	pending := s.engine.PublishBatchAsync(c.ctx, name, *messages, link.With(options))
	go func() {
		receipts, _ := pending.Wait(context.Background()) // each receipt has its own error
		s.batches.put(messages)
		for i, refusal := range refusals {
			if refusal != nil {
				receipts[i] = queue.Receipt{Err: refusal}
			}
		}
		c.answerReceipts(nil, receipts, false)
	}()
	return nil
}

// refusals returns, by index, why the user may not publish some of the
// messages, which may come from unrelated calls. It makes those invalid, so
// that the others keep their place in the batch, and with it their ids.
func (c *call) refusals(name string, messages []queue.Message) ([]error, error) {
	guard := c.session.service.Guard
	if guard.CheckPublish(c.ctx, c.user, name, messages...) == nil {
		return nil, nil
	}
	if err := guard.CheckPublish(c.ctx, c.user, name); err != nil {
		return nil, err
	}
	refusals := make([]error, len(messages))
	for i := range messages {
		if refusals[i] = guard.CheckPublish(c.ctx, c.user, name, messages[i]); refusals[i] != nil {
			messages[i] = queue.Message{Priority: -1}
		}
	}
	return refusals, nil
}

func (c *call) answerReceipts(err error, receipts []queue.Receipt, withIDs bool) {
	// A running engine says "stored, but unavailable" when it cannot know whether a repeated publish was paid.
	gone := func(r queue.Receipt) bool {
		return wire.EngineGone(r.Err) && (r.Outcome == "" || !errors.Is(r.Err, queue.ErrUnavailable))
	}
	if i := slices.IndexFunc(receipts, gone); i >= 0 {
		err = receipts[i].Err
	}
	c.answer(err, func(w *wire.Writer) { w.Receipts(receipts, withIDs) })
}

// callEdge runs in the edge's lane, and leaves it for whatever waits for a commit.
func (c *call) callEdge() error {
	ses := c.session
	ses.mu.Lock()
	consumer, producer := ses.consumers[c.Edge], ses.producers[c.Edge]
	ses.mu.Unlock()
	switch {
	case consumer != nil:
		return consumer.serve(c)
	case producer != nil:
		return producer.serve(c)
	}
	switch c.Kind {
	case wire.KindConsume, wire.KindResume:
		return c.consume()
	case wire.KindProduce:
		return c.produce()
	case wire.KindCloseEdge:
		c.answer(nil, nil)
		return nil
	case wire.KindProduced, wire.KindCommit:
		return queue.ErrProducerClosed
	}
	return queue.ErrConsumerClosed
}

// An attachment is a consumer or a producer.
type attachment interface {
	State(ctx context.Context) (map[string][]byte, error)
	SetStatus(graph.EdgeStatus)
	Close() error
	Delete(ctx context.Context) error
}

const maxStatusBytes = 64 << 10

// serveAttachment serves the calls that consumers and producers share.
func (c *call) serveAttachment(a attachment) error {
	switch c.Kind {
	case wire.KindState:
		state, err := a.State(c.ctx)
		c.answer(err, func(w *wire.Writer) { w.State(state) })
	case wire.KindStatus:
		var status graph.EdgeStatus
		if c.Size() > maxStatusBytes {
			return queue.ErrTooLarge
		}
		if err := json.Unmarshal(c.Bytes(), &status); err != nil {
			return err
		}
		a.SetStatus(status)
		c.answer(nil, nil)
	case wire.KindCloseEdge:
		if c.Bool() {
			c.answer(a.Delete(c.ctx), nil)
		} else {
			c.answer(a.Close(), nil)
		}
	default:
		return queue.ErrInvalid.Withf("a frame of kind %d does not fit this edge: use the same version of qengine at both ends", c.Kind)
	}
	return nil
}

// reportEnd tells the client why an edge has ended.
func (ses *session) reportEnd(number uint64, err error) {
	if wire.EngineGone(err) {
		ses.end()
		return
	}
	frame := wire.Writer{Head: wire.Head{Kind: wire.KindEnded, Edge: number}}
	frame.Failure(err)
	ses.stream.Send(&frame)
	ses.mu.Lock()
	defer ses.mu.Unlock()
	delete(ses.consumers, number)
	delete(ses.producers, number)
}
