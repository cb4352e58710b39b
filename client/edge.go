package client

import (
	"cmp"
	"context"
	"encoding/json"

	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/link"
	"github.com/queuegraph/qengine/internal/wire"
	"github.com/queuegraph/qengine/queue"
)

// An attachment is what a consumer and a producer share. The client's mutex guards it.
type attachment struct {
	client *Client
	number uint64
	// attached is false from the loss of a session until the edge is announced in the next.
	attached bool
	err      error // why it has ended
	status   []byte
}

// call makes a call on the edge, unless it has ended. before runs first, with the mutex held.
func (a *attachment) call(ctx context.Context, k *call, before func()) (*wire.Reader, error) {
	c := a.client
	c.mu.Lock()
	if err := cmp.Or(a.err, ctx.Err()); err != nil {
		c.mu.Unlock()
		return nil, err
	}
	if before != nil {
		before()
	}
	c.begin(k)
	c.mu.Unlock()
	return c.await(ctx, k)
}

// commit is call for one that is answered with receipts.
func (a *attachment) commit(ctx context.Context, k *call, before func()) ([]queue.Receipt, error) {
	reply, err := a.call(ctx, k, before)
	if reply == nil {
		return nil, err
	}
	runs := reply.Receipts()
	var receipts []queue.Receipt
	for i := range runs.Len() {
		receipts = append(receipts, runs.At(i))
	}
	return receipts, cmp.Or(err, reply.Err())
}

func (a *attachment) State(ctx context.Context) (map[string][]byte, error) {
	reply, err := a.call(ctx, newCall(wire.KindState, a.number, true), nil)
	if err != nil {
		return nil, err
	}
	state := reply.State()
	if state == nil {
		state = map[string][]byte{}
	}
	return state, reply.Err()
}

func (a *attachment) SetStatus(status graph.EdgeStatus) {
	text, _ := json.Marshal(status) // it holds only strings and integers
	a.client.mu.Lock()
	defer a.client.mu.Unlock()
	a.status = text
	a.sendStatus()
}

func (a *attachment) sendStatus() {
	if c := a.client; a.status != nil && a.err == nil && c.outage == nil && len(a.status) < wire.BatchBytes {
		frame := wire.Writer{Head: wire.Head{Kind: wire.KindStatus, Edge: a.number}}
		frame.Bytes(a.status)
		c.stream.Send(&frame)
	}
}

// closeCall begins the call that closes the edge. The mutex is held.
func (a *attachment) closeCall(forget bool, finished func()) *call {
	k := newCall(wire.KindCloseEdge, a.number, true)
	k.frame.Bool(forget)
	k.finished = finished
	a.client.begin(k)
	return k
}

// discard closes an edge that the engine may attach though nobody waits for it any more. The mutex is held.
func (a *attachment) discard(attaching *call) {
	if attaching.sent && attaching.reply == nil {
		frame := wire.Writer{Head: wire.Head{Kind: wire.KindCloseEdge, Edge: a.number}}
		frame.Bool(false)
		a.client.stream.Send(&frame)
	}
}

func (c *Client) checkSizes(ms ...queue.Message) error {
	for i := range ms {
		if err := c.checkSize(&ms[i]); err != nil {
			return err
		}
	}
	return nil
}

func checkCommit(messages int, state map[string][]byte) error {
	if messages > link.MaxBatch || len(state) > wire.MaxStateChanges {
		return ErrTooLarge.Withf("a commit has %d messages and %d keys of state: use at most %d and %d", messages, len(state), link.MaxBatch, wire.MaxStateChanges)
	}
	return nil
}
