package engine

import (
	"cmp"
	"context"
	"sync"

	"github.com/queuegraph/qengine/credit"
	"github.com/queuegraph/qengine/internal/core"
	"github.com/queuegraph/qengine/internal/link"
	"github.com/queuegraph/qengine/queue"
)

// Produce attaches a producer to the named queue. ctx bounds only this call:
// the producer lasts until it is closed.
func (e *Engine) Produce(ctx context.Context, queueName string, config ProducerConfig) (*Producer, error) {
	if err := config.Check(); err != nil {
		return nil, err
	}
	p := &producer{attachment: attachment{engine: e}, queue: queueName}
	var name string
	if err := p.attach(ctx, producerSink{p}, func(c *core.Core) (err error) {
		name, err = c.Produce(&p.session, queueName, config)
		return err
	}); err != nil {
		return nil, err
	}
	return (*Producer)(link.NewInbound(name, p)), nil
}

// DeleteProducer deletes a producer with its books and state, attached or not. It recalls nothing.
func (e *Engine) DeleteProducer(ctx context.Context, name string) error {
	return e.do(ctx, func(c *core.Core) error { return c.DeleteProducer(name) })
}

// A producer carries an edge.Producer's calls to the core, and keeps its durable books.
type producer struct {
	attachment
	queue string

	mu       sync.Mutex
	account  credit.Account
	changed  chan struct{} // made when somebody asks for it
	onChange func()
	ended    error
}

func (p *producer) Publish(ctx context.Context, m *queue.Message) (link.Results, int) {
	return p.engine.publishOne(ctx, lineName{p.queue, p}, m, link.PublishOptions{})
}

func (p *producer) Commit(ctx context.Context, h link.Handover) ([]queue.Receipt, error) {
	encode := func(messages []queue.Message) ([]core.Entry, error) {
		return p.engine.encodeAll(len(messages), func(i int) (string, *queue.Message) { return p.queue, &messages[i] })
	}
	entries, entriesErr := encode(h.Messages)
	abandon, abandonErr := encode(h.Abandon)
	if err := cmp.Or(entriesErr, abandonErr); err != nil {
		return nil, err
	}
	handover := core.Handover{Entries: entries, Confirmed: h.Confirmed, Abandon: abandon, Detail: h.Detail, Credit: h.Credit, State: cloneState(h.State)}
	if err := p.engine.do(ctx, func(c *core.Core) error { return c.Commit(&p.session, handover) }); err != nil {
		return nil, err
	}
	return receiptsOf(entries), nil
}

func (p *producer) Close(ctx context.Context, forget bool) error {
	return p.close(ctx, forget, (*core.Core).CloseProducer)
}

func (p *producer) Account() (credit.Account, <-chan struct{}, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.changed == nil {
		if p.changed = make(chan struct{}); p.ended != nil {
			close(p.changed)
		}
	}
	return p.account, p.changed, p.ended
}

func (p *producer) OnChange(f func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.onChange = f
}

func (p *producer) update(change func()) {
	p.mu.Lock()
	if p.ended != nil {
		p.mu.Unlock()
		return
	}
	change()
	if p.changed != nil {
		close(p.changed)
		p.changed = nil
	}
	onChange := p.onChange
	p.mu.Unlock()
	if onChange != nil {
		onChange()
	}
}

type producerSink struct{ producer *producer }

func (producerSink) Deliver(core.Outbox) {}

func (s producerSink) Account(change core.AccountChange) {
	s.producer.update(func() { s.producer.account = change.Account })
}

func (s producerSink) End(err error) {
	s.producer.update(func() { s.producer.ended = err })
	s.producer.engine.driver.sinks.remove(s)
}
