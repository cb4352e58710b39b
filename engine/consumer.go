package engine

import (
	"context"
	"crypto/rand"
	"slices"
	"sync"
	"time"

	"github.com/queuegraph/qengine/internal/core"
	"github.com/queuegraph/qengine/internal/link"
	"github.com/queuegraph/qengine/internal/record"
	"github.com/queuegraph/qengine/queue"
)

// Consume attaches a consumer to the named queue. ctx bounds only this call:
// the consumer lasts until it is closed.
func (e *Engine) Consume(ctx context.Context, queueName string, config ConsumerConfig) (*Consumer, error) {
	if err := config.Check(); err != nil {
		return nil, err
	}
	return e.attachConsumer(ctx, func(c *core.Core, session *core.Session) (link.ConsumerInfo, error) {
		return c.Consume(session, rand.Text(), queueName, config)
	})
}

// ResumeConsumer attaches again to the consumer that had the given ID before
// the engine was reopened, within its lease. Its earlier deliveries can still be
// acked, unless they were lent again. An unknown id gets ErrConsumerClosed.
func (e *Engine) ResumeConsumer(ctx context.Context, id string) (*Consumer, error) {
	return e.attachConsumer(ctx, func(c *core.Core, session *core.Session) (link.ConsumerInfo, error) { return c.Resume(session, id) })
}

func (e *Engine) attachConsumer(ctx context.Context, f func(*core.Core, *core.Session) (link.ConsumerInfo, error)) (*Consumer, error) {
	cs := &consumer{attachment: attachment{engine: e}, inbox: link.NewInbox[Delivery]()}
	if err := cs.attach(ctx, cs, func(c *core.Core) error {
		info, err := f(c, &cs.session)
		cs.inbox.SetInfo(info)
		return err
	}); err != nil {
		return nil, err
	}
	return (*Consumer)(link.NewOutbound(cs, cs.inbox, func(d *Delivery) uint64 { return d.Tag })), nil
}

// A consumer carries an edge.Consumer's calls to the core, and its deliveries
// back. It is also the command that applies what was posted since it last ran.
type consumer struct {
	attachment
	inbox *link.Inbox[Delivery]

	mu       sync.Mutex
	inLine   bool
	ended    error
	verdicts []link.Verdict
	took     int
	asked    bool
	spare    []link.Verdict // for the routing goroutine
}

func (cs *consumer) Post(v link.Verdict) error {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	if cs.ended != nil {
		return cs.ended
	}
	cs.verdicts = append(cs.verdicts, v)
	return cs.getInLine()
}

func (cs *consumer) Took(copies int) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	cs.took, cs.asked = cs.took+copies, true
	_ = cs.getInLine() // the inbox tells of an engine that has stopped
}

func (cs *consumer) getInLine() error {
	if !cs.inLine {
		cs.inLine = true
		if err := cs.engine.intake.addVerdicts(cs); err != nil {
			cs.ended = err
			return err
		}
	}
	return nil
}

func (cs *consumer) run(d *driver) {
	cs.mu.Lock()
	verdicts, took, asked := cs.verdicts, cs.took, cs.asked
	cs.verdicts, cs.took, cs.asked, cs.inLine = cs.spare[:0], 0, false, false
	cs.mu.Unlock()
	if cs.spare = verdicts; asked {
		d.core.Took(&cs.session, took)
	}
	_ = d.core.Post(&cs.session, verdicts) // whoever wants to hear of a stale one settles instead
}

func (cs *consumer) abort(error) {}

func (cs *consumer) Settle(ctx context.Context, s link.Settlement) ([]queue.Receipt, error) {
	entries, err := cs.engine.encodeAll(len(s.Publish), func(i int) (string, *queue.Message) { return s.Publish[i].Queue, &s.Publish[i].Message })
	if err != nil {
		return nil, err
	}
	settlement := core.Settlement{Verdicts: slices.Clone(s.Verdicts), Credit: s.Credit, Publish: entries, State: cloneState(s.State)}
	for _, out := range s.Publish {
		settlement.Queues = append(settlement.Queues, out.Queue)
	}
	if err := cs.engine.do(ctx, func(c *core.Core) error { return c.Settle(&cs.session, settlement) }); err != nil {
		return nil, err
	}
	return receiptsOf(entries), nil
}

func (cs *consumer) Close(ctx context.Context, forget bool) error {
	return cs.close(ctx, forget, (*core.Core).CloseConsumer)
}

func (cs *consumer) Deliver(box core.Outbox) {
	cs.inbox.SetAckWait(box.AckWait)
	cs.inbox.SetMissed(box.Missed)
	// In parts, so that the user starts on the first while the rest is decoded.
	for part := range slices.Chunk(box.Deliveries, 128) {
		deliveries := make([]Delivery, len(part))
		decoder := record.Decoder{Expect: len(part)}
		for i := range part {
			from, d := &part[i], &deliveries[i]
			if decoder.Decode(from.Record, &d.Message); from.Body != nil {
				d.Body = from.Body
			}
			d.Tag, d.Attempt, d.Position, d.TTL = from.Tag, from.Attempt, from.Position, from.TTL
			d.Published = time.Unix(0, from.Record.Published())
		}
		cs.inbox.Put(deliveries)
	}
}

func (cs *consumer) Account(core.AccountChange) {}

func (cs *consumer) End(err error) {
	cs.mu.Lock()
	cs.ended = err
	cs.mu.Unlock()
	cs.inbox.End(err)
	cs.engine.driver.sinks.remove(cs)
}
