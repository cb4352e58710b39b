package natsapi

import (
	"context"
	"encoding/json"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/queuegraph/qengine/credit"
	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/internal/access"
	"github.com/queuegraph/qengine/internal/link"
	"github.com/queuegraph/qengine/internal/wire"
	"github.com/queuegraph/qengine/queue"
)

// missedInterval is how often a COPY consumer that gets nothing hears what it has missed.
const missedInterval = 250 * time.Millisecond

// A sessionConsumer pushes deliveries to the client as soon as they are lent,
// and passes its verdicts on. It bypasses the edge.Consumer's fetching, so that
// only the client renews the consumer's lease and those of pushed deliveries.
type sessionConsumer struct {
	*wire.Consumer
	session *session
	number  uint64
	carrier link.Consumer
	inbox   *link.Inbox[edge.Delivery]
	// copies counts those pushed and not yet taken by the client's user.
	copies atomic.Int64

	// The consumer's lane alone touches these. Settlements run beside it, to share their commits.
	settling sync.WaitGroup
	resuming bool
}

func (c *call) consume() error {
	ses, name := c.session, c.Text()
	// Once begun, attaching runs to its end: a client that has given up closes the consumer.
	ctx := context.WithoutCancel(c.ctx)
	var attached *wire.Consumer
	var err error
	if c.Kind == wire.KindResume {
		attached, err = ses.service.consumer(ctx, c.user, name)
	} else if body := c.Bytes(); c.Err() != nil {
		err = c.Err()
	} else {
		attached, err = ses.service.attach(ctx, c.user, name, body)
	}
	if err != nil {
		return err
	}
	consumer := &sessionConsumer{Consumer: attached, session: ses, number: c.Edge, resuming: c.Kind == wire.KindResume}
	parts := attached.Parts()
	consumer.carrier, consumer.inbox = parts.Carrier, parts.Inbox
	turn, endTurn := attached.TakeOver(ses.ctx)
	if consumer.resuming {
		consumer.recall(c.Uint())
	}
	ses.mu.Lock()
	ses.consumers[c.Edge] = consumer
	ses.mu.Unlock()
	info, err := json.Marshal(consumer.inbox.Info())
	c.answer(err, func(w *wire.Writer) { w.Bytes(info) })
	go func() {
		defer endTurn()
		consumer.push(turn)
	}()
	return nil
}

// recall deals with a consumer that an earlier session of this same engine
// served: what was pushed from the given tag on is lost. It goes back to the
// queue, with all that was lent after it, to come again in order.
func (sc *sessionConsumer) recall(from uint64) {
	last := sc.Pushed.Swap(0)
	if last == 0 || last < from || sc.inbox.Info().Copy {
		return
	}
	var later []edge.Delivery
	for taken, _ := sc.inbox.TryTake(credit.Max); len(taken) > 0; taken, _ = sc.inbox.TryTake(credit.Max) {
		later = append(later, taken...)
	}
	// Posting fails only once the consumer has ended, which push reports.
	for tag := max(from, last-min(last-1, credit.Max)); tag <= last; tag++ {
		_ = sc.carrier.Post(link.Verdict{Tag: tag, Op: link.Return})
	}
	for i := range later {
		_ = sc.carrier.Post(link.Verdict{Tag: later[i].Tag, Op: link.Return})
	}
}

// push runs until the consumer ends, or this session's turn with it does.
func (sc *sessionConsumer) push(turn context.Context) {
	ses := sc.session
	attached, stop := context.WithCancel(turn)
	defer stop()
	go func() {
		select {
		case <-sc.Done():
			stop()
		case <-attached.Done():
		}
	}()
	frame := wire.Writer{Head: wire.Head{Kind: wire.KindDeliveries, Edge: sc.number}}
	// Take about one frame at a time, since what stays in the inbox has its lease kept.
	for most, missed := 16, int64(0); attached.Err() == nil && ses.stream.AwaitRoom(attached) == nil; {
		ds, err := sc.take(attached, most)
		if len(ds) > 0 {
			sc.Pushed.Store(ds[len(ds)-1].Tag)
			sc.copies.Add(int64(len(ds)))
		}
		if err != nil {
			break
		}
		if err := sc.checkRight(); err != nil {
			ses.reportEnd(sc.number, err)
			_ = sc.Close() // the client has heard the reason that matters
			return
		}
		for len(ds) > 0 || missed != sc.Missed() {
			missed = sc.Missed()
			frame.Reset()
			frame.Int(int64(sc.inbox.Info().AckWait))
			frame.Int(missed)
			count := frame.Deliveries(ds)
			ses.stream.Send(&frame)
			if ds = ds[count:]; count > 0 {
				most = min(max(wire.BatchBytes*count/frame.Len(), 1), wire.BatchMessages)
			}
			if len(ds) == 0 {
				break
			}
		}
	}
	if err := sc.Err(); err != nil {
		ses.reportEnd(sc.number, err)
	} else if turn.Err() != nil {
		ses.reportEnd(sc.number, queue.ErrConsumerClosed.Withf("the consumer was resumed elsewhere"))
	}
}

// take waits for deliveries. For a COPY consumer it returns none now and then.
func (sc *sessionConsumer) take(ctx context.Context, most int) ([]edge.Delivery, error) {
	if ds, err := sc.inbox.TryTake(most); len(ds) > 0 || err != nil {
		return ds, err
	}
	if !sc.inbox.Info().Copy {
		return sc.inbox.Take(ctx, most)
	}
	ctx, cancel := context.WithTimeout(ctx, missedInterval)
	defer cancel()
	ds, err := sc.inbox.Take(ctx, most)
	if errors.Is(err, context.DeadlineExceeded) {
		return nil, nil
	}
	return ds, err
}

func (sc *sessionConsumer) checkRight() error {
	u, err := sc.session.user()
	if err != nil {
		return err
	}
	return u.Check(access.Consume, sc.Queue())
}

func (sc *sessionConsumer) serve(c *call) error {
	if c.Kind != wire.KindCloseEdge {
		if err := c.user.Check(access.Consume, sc.Queue()); err != nil {
			return err
		}
	}
	switch c.Kind {
	case wire.KindPost:
		if !sc.inbox.Info().Copy {
			c.Verdicts(func(v link.Verdict) { _ = sc.carrier.Post(v) }) // push reports the end of the consumer
		}
		c.answer(c.Err(), nil)
		return nil
	case wire.KindTook:
		sc.took(c.Uint())
		c.answer(c.Err(), nil)
		return nil
	case wire.KindSettle:
		return sc.settle(c)
	case wire.KindCloseEdge:
		sc.settling.Wait()
	}
	return c.serveAttachment(sc)
}

// took is what lets the engine lend to a resumed consumer, so the first comes after the settlements that were sent again.
func (sc *sessionConsumer) took(copies uint64) {
	if sc.resuming {
		sc.resuming = false
		sc.settling.Wait()
	}
	copies = min(copies, uint64(sc.copies.Load()))
	sc.copies.Add(-int64(copies))
	sc.carrier.Took(int(copies))
}

func (sc *sessionConsumer) settle(c *call) error {
	settlement := c.Settlement()
	if err := c.Err(); err != nil {
		return err
	}
	results := make([]edge.Outgoing, len(settlement.Publish))
	for i, o := range settlement.Publish {
		results[i] = edge.Outgoing(o)
	}
	if err := sc.session.service.Guard.CheckForward(c.ctx, c.user, results); err != nil {
		return err
	}
	sc.settling.Go(func() {
		receipts, err := sc.carrier.Settle(sc.session.ctx, settlement)
		c.answerReceipts(err, receipts, true)
	})
	return nil
}
