package wsrm

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/internal/rmdest"
	"github.com/queuegraph/qengine/internal/rmmessage"
	"github.com/queuegraph/qengine/internal/soap"
	"github.com/queuegraph/qengine/queue"
)

// arrival is a numbered message on its way into a commit.
type arrival struct {
	request *soap.Envelope
	message queue.Message
	err     error // set under the sequence's lock
}

// receive commits a message, together with those that came during the commit before, and answers it.
func (in *inbound) receive(ctx context.Context, request *soap.Envelope) (*soap.Envelope, error) {
	a, err := in.prepare(request)
	if err != nil {
		return nil, err
	}
	in.arrivalsMu.Lock()
	in.arrivals = append(in.arrivals, a)
	in.arrivalsMu.Unlock()

	awaits := false
	answer, err := in.locked(func() (*soap.Envelope, error) {
		in.commitArrivals()
		if fault := in.state.Refusal(request); fault != nil {
			return in.state.Acknowledgement(in.conditions()), fault
		}
		if a.err != nil {
			return nil, a.err
		}
		awaits = request.ReplyTo.Anonymous() && in.state.Awaits(request.Sequence.Number)
		return in.state.Answer(in.conditions(), request), nil
	})
	if err != nil {
		in.withdraw(a)
	}
	if awaits {
		return in.awaitReply(ctx, request)
	}
	return answer, err
}

func (in *inbound) withdraw(a *arrival) {
	in.arrivalsMu.Lock()
	defer in.arrivalsMu.Unlock()
	in.arrivals = slices.DeleteFunc(in.arrivals, func(other *arrival) bool { return other == a })
}

func (in *inbound) prepare(request *soap.Envelope) (*arrival, error) {
	a := &arrival{request: request}
	if request.IsEmptyLast() {
		return a, nil
	}
	a.message = rmmessage.FromEnvelope(request)
	if in.d.config.Ordered {
		a.message.Group = in.ID
	}
	if in.Offer != "" && wantsReply(request) {
		if _, err := in.d.callback("", "ReplyTo", request.ReplyTo); err != nil {
			return nil, err
		}
		a.message.ReturnAddress = in.returnAddress(request.Sequence.Number)
	}
	if err := a.message.Check(in.d.maxBody); err != nil {
		return nil, refusalFault(err)
	}
	return a, nil
}

// wantsReply tells the requests of a contract from its one-way messages: WCF
// gives those neither MessageID nor ReplyTo, and CXF a ReplyTo of "none".
func wantsReply(request *soap.Envelope) bool {
	if request.ReplyTo == nil {
		return request.MessageID != ""
	}
	return !soap.IsNone(request.ReplyTo.Address)
}

func refusalFault(err error) *soap.Fault {
	return soap.Senderf("", "The message was not accepted: %s.", err)
}

func (in *inbound) commitArrivals() {
	in.arrivalsMu.Lock()
	batch := in.arrivals
	in.arrivals = nil
	in.arrivalsMu.Unlock()
	if len(batch) == 0 {
		return
	}
	slices.SortStableFunc(batch, func(a, b *arrival) int { return cmp.Compare(a.request.Sequence.Number, b.request.Sequence.Number) })
	in.commitBatch(batch)
}

// commitBatch tries the messages one by one if they are refused together.
func (in *inbound) commitBatch(batch []*arrival) {
	c := in.conditions()
	err := in.change(func(s *rmdest.Sequence, h *edge.Handover) {
		for _, a := range batch {
			if ack := a.request.AckFor(s.Offer); ack != nil {
				if fault := s.AckReplies(h, ack); fault != nil {
					a.err = fault
					continue
				}
			}
			withBatch := c
			withBatch.Outstanding += len(h.Messages)
			if s.Admits(withBatch, a.request) {
				s.Receive(h, a.request, a.message)
			}
		}
		s.NumberLastReply(h)
	})
	switch {
	case err == nil:
	case len(batch) > 1 && isRefusal(err):
		for i := range batch {
			in.commitBatch(batch[i : i+1])
		}
	case blamesMessage(err):
		batch[0].err = refusalFault(err)
	case errors.Is(err, queue.ErrQueueFull), errors.Is(err, queue.ErrDiskFull):
		// The current acknowledgement tells the peer to send it again.
	default:
		for _, a := range batch {
			a.err = err
		}
	}
}

func (in *inbound) ackReplies(ack *soap.Ack) error {
	var fault *soap.Fault
	err := in.change(func(s *rmdest.Sequence, h *edge.Handover) { fault = s.AckReplies(h, ack) })
	if fault != nil {
		return fault
	}
	return err
}
