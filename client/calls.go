package client

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/queuegraph/qengine/internal/wire"
)

// A call is a frame that awaits its reply. The client's mutex guards it until done is closed.
type call struct {
	frame wire.Writer
	// repeatable calls are made again when the engine has restarted.
	repeatable bool
	// waits says that the engine may hold the call until it is given up.
	waits bool
	// finished, if set, is called with the mutex held, just before done is closed.
	finished func()

	sent    bool  // in the present session
	tried   bool  // in any
	givenUp error // why, once it is
	unwatch func() bool

	done  chan struct{}
	reply *wire.Reader // nil if the call failed here
	err   error
}

func newCall(kind wire.Kind, edge uint64, repeatable bool) *call {
	return &call{frame: wire.Writer{Head: wire.Head{Kind: kind, Edge: edge}}, repeatable: repeatable, done: make(chan struct{})}
}

func (c *Client) nextID() uint64 {
	c.lastID++
	return c.lastID
}

// begin sends k, or holds it until the engine is back. The mutex is held.
func (c *Client) begin(k *call) {
	k.frame.ID = c.nextID()
	c.calls[k.frame.ID] = k
	switch {
	case c.refusal != nil:
		c.finish(k, nil, c.refusal)
	case k.frame.Len() > wire.MaxRequestBytes-1<<10:
		c.finish(k, nil, ErrTooLarge.Withf("the call has %d bytes and the limit is 64 MiB: commit less at a time", k.frame.Len()))
	case c.outage == nil:
		c.transmit(k)
	}
}

func (c *Client) transmit(k *call) {
	k.sent, k.tried = true, true
	c.stream.Send(&k.frame)
	if k.givenUp != nil {
		c.sendCancel(k)
	}
}

func (c *Client) sendCancel(k *call) {
	c.stream.Send(&wire.Writer{Head: wire.Head{Kind: wire.KindCancel, ID: k.frame.ID}})
}

// finish ends k, unless it has ended. The mutex is held.
func (c *Client) finish(k *call, reply *wire.Reader, err error) {
	select {
	case <-k.done:
		return
	default:
	}
	delete(c.calls, k.frame.ID)
	if k.unwatch != nil {
		k.unwatch()
	}
	if k.reply, k.err = reply, k.explain(err); k.finished != nil {
		k.finished()
	}
	close(k.done)
}

// explain replaces the engine's word that a call was given up by the reason why it was.
func (k *call) explain(err error) error {
	if err != nil && k.givenUp != nil && errors.Is(err, context.Canceled) {
		return k.givenUp
	}
	return err
}

// giveUp asks the engine to stop waiting, and to tell what became of k. The mutex is held.
func (c *Client) giveUp(k *call, reason error) {
	if c.calls[k.frame.ID] != k || k.givenUp != nil {
		return
	}
	switch k.givenUp = reason; {
	case !k.tried:
		c.finish(k, nil, reason)
	case k.sent:
		c.sendCancel(k)
	}
	if c.outage != nil {
		c.abandon(k)
	}
}

// abandon ends a call that was given up, and whose outcome cannot be learnt now.
func (c *Client) abandon(k *call) {
	c.finish(k, nil, errors.Join(k.givenUp, ErrUnavailable.Withf("the engine is out of reach, so the call may or may not have taken effect")))
}

// giveUpWith ties k to ctx. The mutex is held.
func (c *Client) giveUpWith(ctx context.Context, k *call) {
	if ctx.Done() != nil {
		k.unwatch = context.AfterFunc(ctx, func() {
			c.mu.Lock()
			defer c.mu.Unlock()
			c.giveUp(k, ctx.Err())
		})
	}
}

// do makes the call and waits for its reply.
func (c *Client) do(ctx context.Context, k *call) (*wire.Reader, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	c.mu.Lock()
	c.begin(k)
	c.mu.Unlock()
	return c.await(ctx, k)
}

// await returns at once when ctx ends, and the call may then still take effect.
func (c *Client) await(ctx context.Context, k *call) (*wire.Reader, error) {
	select {
	case <-k.done:
	case <-ctx.Done():
		c.mu.Lock()
		c.giveUp(k, ctx.Err())
		c.finish(k, nil, ctx.Err())
		c.mu.Unlock()
	}
	return k.reply, k.err
}

// inOrder returns the unanswered calls, oldest first. The mutex is held.
func (c *Client) inOrder() []*call {
	return slices.SortedFunc(maps.Values(c.calls), func(a, b *call) int { return cmp.Compare(a.frame.ID, b.frame.ID) })
}

// failCalls ends every call, and refuses new ones. It returns how many of the user's there were.
func (c *Client) failCalls(err error) (count int) {
	c.refusal = err
	for _, k := range c.inOrder() {
		if k.frame.Kind != wire.KindResume {
			count++
		}
		c.finish(k, nil, err)
	}
	for _, l := range c.lanes {
		c.seal(l)
	}
	c.load.announce()
	return count
}

// handle takes a frame from the given stream.
func (c *Client) handle(stream *wire.Stream, frame *wire.Reader) {
	var deliveries arrival
	if frame.Kind == wire.KindDeliveries {
		deliveries = readArrival(frame) // outside the mutex, which publishers want
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if stream != c.stream {
		return
	}
	con, p := c.consumers[frame.Edge], c.producers[frame.Edge]
	switch k := c.calls[frame.ID]; {
	case frame.Kind == wire.KindReply && k != nil:
		c.finish(k, frame, cmp.Or(frame.Failure(), frame.Err()))
	case frame.Kind == wire.KindDeliveries && con != nil && frame.Err() != nil:
		con.end(frame.Err())
	case frame.Kind == wire.KindDeliveries && con != nil:
		con.receive(deliveries)
	case frame.Kind == wire.KindAccount && p != nil:
		p.setAccount(frame.Account())
	case frame.Kind == wire.KindEnded && con != nil:
		con.end(cmp.Or[error](frame.Failure(), ErrConsumerClosed))
	case frame.Kind == wire.KindEnded && p != nil:
		p.end(cmp.Or[error](frame.Failure(), ErrProducerClosed))
	}
}
