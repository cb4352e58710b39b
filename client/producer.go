package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/google/uuid"

	"github.com/queuegraph/qengine/credit"
	"github.com/queuegraph/qengine/internal/link"
	"github.com/queuegraph/qengine/internal/wire"
	"github.com/queuegraph/qengine/queue"
)

// Produce attaches a producer, and returns once that is durable. Its Owner is
// the client's user, whatever the config says. When the engine restarts, a named
// producer is attached again and repeats its unconfirmed publishes, whose ids
// keep them from being stored twice, unless the queue's dedupe window is off.
// One without a name ends, as its books do.
func (c *Client) Produce(ctx context.Context, queueName string, config ProducerConfig) (*Producer, error) {
	if err := config.Check(); err != nil {
		return nil, err
	}
	p := &producer{attachment: attachment{client: c, attached: true}, queue: queueName, config: config, changed: make(chan struct{})}
	c.mu.Lock()
	p.number = c.nextID()
	c.mu.Unlock()
	k, given := p.attachCall(true), ""
	k.finished = func() {
		if k.err != nil {
			p.discard(k)
			return
		}
		given, p.account, c.producers[p.number] = k.reply.Text(), k.reply.Account(), p
	}
	if _, err := c.do(ctx, k); err != nil {
		return nil, err
	}
	return (*Producer)(link.NewInbound(given, p)), nil
}

// A producer carries the calls of an edge.Producer. The client's mutex guards it.
type producer struct {
	attachment
	queue    string
	config   ProducerConfig
	usage    usage
	account  credit.Account
	changed  chan struct{}
	onChange func()
}

func (p *producer) attachCall(repeatable bool) *call {
	k := newCall(wire.KindProduce, p.number, repeatable)
	k.frame.Text(p.queue)
	k.frame.Text(p.config.Name)
	k.frame.Int(int64(p.config.Credit))
	return k
}

// produced is the receipt to come of a producer's message.
type produced struct {
	*call
	receipt queue.Receipt
}

func (r *produced) Done() <-chan struct{}     { return r.done }
func (r *produced) Receipt(int) queue.Receipt { return r.receipt }

func (p *producer) Publish(ctx context.Context, m *queue.Message) (link.Results, int) {
	c, message := p.client, *m
	if err := c.checkSize(m); err != nil {
		return link.Refusal(err), 0
	}
	named := p.config.Name != ""
	ownID := named && m.ID == ""
	if ownID {
		id, err := uuid.NewV7()
		if err != nil {
			return link.Refusal(fmt.Errorf("making an id: %w", err)), 0
		}
		message.ID = id.String()
	}
	r := &produced{call: newCall(wire.KindProduced, p.number, named)}
	r.frame.Message(&message)
	size := r.frame.Len()
	r.waits = true
	r.finished = func() {
		p.usage.add(-1, -size)
		c.load.add(-1, -size)
		c.load.announce()
		if r.receipt.Err = r.err; r.err != nil {
			return
		}
		runs := r.reply.Receipts()
		if runs.Len() != 1 {
			r.receipt.Err = errors.New("the engine sent no receipt")
			return
		}
		r.receipt = runs.At(0)
		if r.receipt.Err = r.explain(r.receipt.Err); ownID && r.receipt.Outcome == queue.Duplicate {
			r.receipt.Outcome = queue.Stored // by the attempt whose answer was lost
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	err := c.awaitRoom(ctx, func() bool { return p.err == nil && p.usage.full() })
	if err = cmp.Or(p.err, err); err != nil {
		return link.Refusal(err), 0
	}
	p.usage.add(1, size)
	c.load.add(1, size)
	c.giveUpWith(ctx, r.call)
	c.begin(r.call)
	return r, 0
}

func (p *producer) Commit(ctx context.Context, h link.Handover) ([]queue.Receipt, error) {
	c := p.client
	if err := cmp.Or(checkCommit(len(h.Messages)+len(h.Abandon), h.State), c.checkSizes(h.Messages...), c.checkSizes(h.Abandon...)); err != nil {
		return nil, err
	}
	k := newCall(wire.KindCommit, p.number, len(h.Messages)+len(h.Abandon) == 0)
	k.frame.Handover(&h)
	return p.commit(ctx, k, nil)
}

func (p *producer) Account() (credit.Account, <-chan struct{}, error) {
	p.client.mu.Lock()
	defer p.client.mu.Unlock()
	return p.account, p.changed, p.err
}

func (p *producer) setAccount(account credit.Account) {
	if p.account = account; p.err == nil {
		p.announce()
		p.changed = make(chan struct{})
	}
}

func (p *producer) OnChange(f func()) {
	p.client.mu.Lock()
	defer p.client.mu.Unlock()
	p.onChange = f
}

func (p *producer) announce() {
	if close(p.changed); p.onChange != nil {
		go p.onChange() // it may use the producer, whose mutex is held
	}
}

func (p *producer) Close(ctx context.Context, forget bool) error {
	c := p.client
	c.mu.Lock()
	k := p.beginClose(forget)
	c.mu.Unlock()
	if k != nil {
		_, err := c.await(ctx, k)
		return err
	}
	if forget && p.config.Name != "" {
		if err := c.DeleteProducer(ctx, p.config.Name); !errors.Is(err, ErrNoSelector) {
			return err
		}
	}
	return nil
}

// beginClose returns nil if the producer has ended already.
func (p *producer) beginClose(forget bool) *call {
	if p.err != nil {
		return nil
	}
	p.refuse(ErrProducerClosed)
	return p.closeCall(forget, func() { p.end(ErrProducerClosed) })
}

func (p *producer) refuse(err error) {
	if p.err == nil {
		p.err = err
		p.announce()
		p.client.load.announce()
	}
}

func (p *producer) end(err error) {
	p.refuse(err)
	delete(p.client.producers, p.number)
}

func (p *producer) detach() {
	if p.attached = false; p.config.Name == "" {
		p.end(ErrProducerClosed.Withf("the producer ended when the engine restarted: give it a name, and it carries on"))
	}
}

// resume attaches the producer again if the session is new, with the window that it had.
func (p *producer) resume() {
	if !p.attached {
		p.attached, p.config.Credit = true, credit.Setting(p.account.Window)
		k := p.attachCall(false)
		k.finished = func() {
			if k.reply != nil && k.err != nil {
				p.end(k.err)
			} else if k.reply != nil {
				_ = k.reply.Text()
				p.setAccount(k.reply.Account())
			}
		}
		p.client.begin(k)
	}
	p.sendStatus()
}
