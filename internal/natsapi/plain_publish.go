package natsapi

import (
	"context"
	"errors"
	"time"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/internal/wire"
	"github.com/queuegraph/qengine/queue"
)

// publish hands the message to the engine and returns, so that all that arrive
// during one sync share the next. It blocks while the engine's pipeline is full.
func (s *Service) publish(r *request) error {
	m, err := wire.FromNATS(r.header, r.data)
	if err != nil {
		return err
	}
	wait, err := wire.Wait(r.header)
	if err != nil {
		return err
	}
	if err := s.Guard.CheckPublish(s.serving, r.user, r.name, m); err != nil {
		return err
	}
	if wait > 0 {
		return s.publishWaiting(r, m, wait)
	}
	if s.serving.Err() != nil {
		return errStopping()
	}
	pending := s.engine.PublishAsync(context.Background(), r.name, m)
	r.header, r.data = nil, nil
	s.receipts.add(struct{}{}, func() {
		receipt, _ := pending.Wait(context.Background()) // the receipt has the error
		r.sendReceipt(receipt)
	})
	return nil
}

// A waitLane is publishes that end in the order they came, stored or timed out, so one goroutine answers them all.
type waitLane struct {
	queue string
	wait  time.Duration
}

func (s *Service) publishWaiting(r *request, m queue.Message, wait time.Duration) error {
	size := len(r.data)
	if err := s.publishes.take(size); err != nil {
		return err
	}
	if err := s.calls.take(0); err != nil {
		s.publishes.give(size)
		return err
	}
	ctx, cancel := context.WithTimeout(s.serving, wait)
	pending := s.engine.PublishAsync(ctx, r.name, m, edge.WaitForRoom())
	s.waits.add(waitLane{r.name, wait}, func() {
		defer s.calls.give(0)
		defer s.publishes.give(size)
		defer cancel()
		receipt, err := pending.Wait(context.Background())
		switch {
		case errors.Is(err, context.DeadlineExceeded):
			receipt.Err = queue.ErrQueueFull.Withf("queue %q had no room within %s: wait longer, raise its limit, or see what holds it up with: qengine why %[1]s", r.name, wait)
		case errors.Is(err, context.Canceled):
			receipt.Err = errStopping()
		}
		r.sendReceipt(receipt)
	})
	return nil
}

func (r *request) sendReceipt(receipt queue.Receipt) {
	switch {
	case receipt.Err != nil:
		r.count(receipt.Err, receipt.Outcome == "")
		r.send(wire.ErrorHeader(receipt.Err), wire.ReceiptBody(receipt))
	case r.reply != "":
		r.send(nil, wire.ReceiptBody(receipt))
	}
}
