package wsrm

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strconv"
	"strings"
	"time"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/rmdest"
	"github.com/queuegraph/qengine/internal/soap"
	"github.com/queuegraph/qengine/queue"
)

const (
	// parallelReplies is how many replies may share a sync.
	parallelReplies = 32
	// gapWait is how long a request behind a gap is held. Longer would hold up a peer that can only then fill the gap.
	gapWait = 50 * time.Millisecond
)

// mailboxName is the queue that takes what is published to any of the destination's return addresses.
func (d *Destination) mailboxName() string { return d.producerName("reply") }

func (in *inbound) returnAddress(n uint64) string {
	return in.d.mailboxName() + "." + in.token() + "." + strconv.FormatUint(n, 10)
}

// openMailbox starts to move replies into their sequences. The named consumer
// keeps the queue alive until the destination is deleted.
func (d *Destination) openMailbox(ctx context.Context) (err error) {
	d.mailbox, err = d.engine.Consume(ctx, d.mailboxName(), edge.ConsumerConfig{
		Name: d.mailboxName(), Owner: owner, Hold: true,
		Declare: &queue.Config{Mailbox: true, SelfDestruct: true, Unmatched: queue.Hold},
	})
	if err != nil {
		return err
	}
	d.mailbox.SetStatus(graph.EdgeStatus{Kind: prefix, Details: map[string]string{"role": "replies"}})
	d.spawn(func() {
		err := d.mailbox.Handle(d.life, d.takeReply, edge.HandleOptions{
			Concurrency: parallelReplies,
			OnError: func(_ *edge.Delivery, err error) {
				d.log.warn("a reply was not taken", slog.String("error", err.Error()))
			},
		})
		if err != nil && !errors.Is(err, queue.ErrClosed) {
			d.log.warn("replies are no longer taken", slog.String("error", err.Error()))
		}
	})
	return nil
}

// takeReply commits a reply to its sequence before the delivery is acked, so a
// crash between the two only shows it a second time.
func (d *Destination) takeReply(_ context.Context, delivery *edge.Delivery) error {
	token, number, _ := strings.Cut(strings.TrimPrefix(delivery.Address, d.mailboxName()+"."), ".")
	n, err := strconv.ParseUint(number, 10, 64)
	if err != nil {
		return edge.Permanent(fmt.Errorf("the address %q is not the return address of a WS-RM request: leave a reply's address empty", delivery.Address))
	}
	ended := edge.Permanent(errors.New("the request's WS-RM sequence has ended"))
	in := d.sequence("urn:uuid:" + token)
	if in == nil {
		return ended
	}
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.state == nil {
		return ended
	}
	defer in.tend()
	var unfit error
	if err := in.change(func(s *rmdest.Sequence, h *edge.Handover) {
		unfit = s.Reply(h, n, &delivery.Message, time.Now())
		s.NumberLastReply(h)
	}); err != nil {
		return err
	}
	if unfit != nil {
		return edge.Permanent(unfit)
	}
	in.wakeRequests()
	return nil
}

// awaitReply holds a request's HTTP exchange until its reply is there, or answers 202 after ReplyWait.
func (in *inbound) awaitReply(ctx context.Context, request *soap.Envelope) (*soap.Envelope, error) {
	timeout := time.NewTimer(in.d.config.ReplyWait)
	defer timeout.Stop()
	for overtaking := time.After(gapWait); ; {
		var replied chan struct{}
		answer, err := in.locked(func() (*soap.Envelope, error) {
			if n := request.Sequence.Number; in.state.Awaits(n) && (overtaking != nil || n <= in.state.Received().Prefix()) {
				if in.replied == nil {
					in.replied = make(chan struct{})
				}
				replied = in.replied
			}
			return in.state.Answer(in.conditions(), request), nil
		})
		if replied == nil {
			return answer, err
		}
		select {
		case <-replied:
			continue
		case <-overtaking:
			overtaking = nil
			continue
		case <-timeout.C:
		case <-ctx.Done():
		case <-in.d.life.Done():
		}
		return nil, nil
	}
}

func (in *inbound) wakeRequests() {
	if in.replied != nil {
		close(in.replied)
		in.replied = nil
	}
}
