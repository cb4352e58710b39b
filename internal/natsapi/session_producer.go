package natsapi

import (
	"cmp"
	"context"
	"sync"

	"github.com/queuegraph/qengine/credit"
	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/internal/access"
	"github.com/queuegraph/qengine/internal/wire"
	"github.com/queuegraph/qengine/queue"
)

// A sessionProducer is a client's producer. It closes with its session.
type sessionProducer struct {
	*edge.Producer
	session *session
	number  uint64
	queue   string

	mu       sync.Mutex // keeps the reports in the order of the books
	reported credit.Account
}

func (c *call) produce() error {
	ses, name := c.session, c.Text()
	config := edge.ProducerConfig{Name: c.Text(), Credit: int(c.Int()), Owner: c.user.Name}
	if err := cmp.Or(c.Err(), c.user.Check(access.Publish, name)); err != nil {
		return err
	}
	attached, err := ses.service.engine.Produce(context.WithoutCancel(c.ctx), name, config)
	if err != nil {
		return err
	}
	p := &sessionProducer{Producer: attached, session: ses, number: c.Edge, queue: name}
	ses.mu.Lock()
	ses.producers[c.Edge] = p
	ses.mu.Unlock()
	p.reported, _ = p.Account()
	c.answer(nil, func(w *wire.Writer) {
		w.Text(p.Name())
		w.Account(p.reported)
	})
	go p.watch()
	return nil
}

// report sends the books if they have changed, and returns a channel that is closed when they next do.
func (p *sessionProducer) report() <-chan struct{} {
	p.mu.Lock()
	defer p.mu.Unlock()
	account, changed := p.Account()
	if account != p.reported {
		p.reported = account
		frame := wire.Writer{Head: wire.Head{Kind: wire.KindAccount, Edge: p.number}}
		frame.Account(account)
		p.session.stream.Send(&frame)
	}
	return changed
}

func (p *sessionProducer) watch() {
	ses := p.session
	for {
		changed := p.report()
		if err := p.Err(); err != nil {
			ses.reportEnd(p.number, err)
			return
		}
		select {
		case <-changed:
		case <-ses.ctx.Done():
			_ = p.Close() // nobody is left to tell
			return
		}
	}
}

func (p *sessionProducer) serve(c *call) error {
	guard := p.session.service.Guard
	switch c.Kind {
	case wire.KindProduced:
		var m queue.Message
		c.Message(&m)
		if err := cmp.Or(c.Err(), guard.CheckPublish(c.ctx, c.user, p.queue, m)); err != nil {
			return err
		}
		pending := p.PublishAsync(c.ctx, m)
		go func() {
			receipt, _ := pending.Wait(context.Background()) // the receipt has the error
			p.report()
			c.answerReceipts(nil, []queue.Receipt{receipt}, true)
		}()
	case wire.KindCommit:
		h := edge.Handover(c.Handover())
		err := cmp.Or(c.Err(), guard.CheckPublish(c.ctx, c.user, p.queue, h.Messages...), guard.CheckPublish(c.ctx, c.user, p.queue, h.Abandon...))
		if err != nil {
			return err
		}
		receipts, err := p.Commit(p.session.ctx, h)
		p.report()
		c.answerReceipts(err, receipts, true)
	default:
		return c.serveAttachment(p)
	}
	return nil
}
