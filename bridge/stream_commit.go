package bridge

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/queue"
)

// oversizePause is how long a message that the engine cannot hold stays in its stream before it is offered again.
const oversizePause = time.Minute

// pulled is a message of the stream that is not yet committed.
type pulled struct {
	message queue.Message
	ack     string
	// span ends at its sequence number, and starts after that of the message before, if the filter has left out all between.
	span
	// unfit says why it goes to dead-letter instead of the queue.
	unfit error
}

func (s *streamIn) hold(m *nats.Msg) {
	meta, err := m.Metadata()
	if err != nil || meta.Sequence.Stream == 0 {
		return // not from the stream
	}
	at := jetstream.SequencePair(meta.Sequence)
	p := pulled{ack: m.Reply, span: span{at.Stream, at.Stream}}
	if meta.NumDelivered > 1 {
		at = jetstream.SequencePair{}
	} else if s.previous.Stream != 0 && at.Consumer == s.previous.Consumer+1 {
		p.First = min(s.previous.Stream+1, p.Last)
	}
	s.previous = at
	if limit := s.engine.MaxBodyBytes(); len(m.Data) > limit {
		s.leave(p, queue.ErrTooLarge.Withf("it has %d bytes and the engine's limit on bodies is %d: raise that, or delete the message", len(m.Data), limit))
		return
	}
	if p.message, p.unfit = incoming(m, s.config.IgnoreReturnAddress); p.unfit == nil {
		p.unfit = p.message.Check(len(m.Data))
	}
	s.held, s.heldBytes = append(s.held, p), s.heldBytes+len(m.Data)
}

// leave has a message that cannot be stored at all stay in its stream.
func (s *streamIn) leave(p pulled, cause error) {
	s.refused.Add(1)
	s.report.failure("a message stays in its stream", fmt.Errorf("message %d of the stream %q cannot be stored: %w", p.Last, s.config.Stream, cause))
	_ = s.watch.nc.Publish(p.ack, fmt.Appendf(nil, `-NAK {"delay":%d}`, oversizePause)) // without this it comes back sooner
}

// commit stores the oldest messages that are held together with the note that they are stored, and then acks them.
func (s *streamIn) commit() {
	h, after, count := s.plan()
	var receipts []queue.Receipt
	var err error
	if len(h.Messages)+len(h.Abandon) > 0 {
		receipts, err = s.producer.Commit(context.Background(), h)
	}
	switch tooLarge := errors.Is(err, queue.ErrTooLarge); {
	case err == nil:
		s.stored, s.most, s.commitAt = after, min(s.most+s.most/2+1, maxPullMessages), time.Time{}
		s.count(h, receipts, count)
		for i := range s.held[:count] {
			_ = s.watch.nc.Publish(s.held[i].ack, nil) // a lost ack only brings a redelivery
		}
		s.release(count)
		s.report.setHoldUp(nil)
	case count > 1 && (tooLarge || errors.Is(err, queue.ErrQueueFull)):
		s.most = count / 2
	case tooLarge && s.held[0].unfit == nil:
		s.held[0].unfit = err
	case tooLarge:
		s.leave(s.held[0], err)
		s.release(1)
	default:
		s.commitAt = time.Now().Add(probePause)
		if !errors.Is(err, queue.ErrQueueFull) { // that is back-pressure, which the queue's own figures show
			s.report.setHoldUp(err)
		}
	}
}

// plan returns the next commit, what is stored after it, and how many of the held messages it deals with.
func (s *streamIn) plan() (h edge.Handover, after stored, count int) {
	h, after = edge.Handover{Confirmed: true, Messages: make([]queue.Message, 0, min(len(s.held), s.most))}, s.stored.clone()
	for ; count < min(len(s.held), s.most) && len(h.Abandon) == 0; count++ {
		p := &s.held[count]
		if p.unfit != nil && count > 0 {
			break // it has a commit of its own, with its own explanation
		}
		switch {
		case after.has(p.Last):
		case p.unfit != nil:
			h.Abandon = []queue.Message{salvage(p.message)}
			h.Detail = fmt.Sprintf("message %d of the stream %s: %v", p.Last, s.config.Stream, p.unfit)
		default:
			h.Messages = append(h.Messages, p.message)
		}
		after.add(p.First, p.Last)
	}
	h.State = map[string][]byte{storedKey: after.encode()}
	return h, after, count
}

// salvage returns as much of a message as can be stored.
func salvage(m queue.Message) queue.Message {
	for _, less := range []queue.Message{m, {Address: m.Address, Headers: m.Headers, Body: m.Body}, {Address: m.Address, Body: m.Body}} {
		if less.Check(len(m.Body)) == nil {
			return less
		}
	}
	return queue.Message{Body: m.Body}
}

func (s *streamIn) count(h edge.Handover, receipts []queue.Receipt, count int) {
	fresh := 0
	for _, receipt := range receipts {
		if receipt.Outcome != queue.Duplicate {
			fresh++
		}
	}
	s.taken.Add(int64(fresh))
	s.duplicates.Add(int64(count - fresh - len(h.Abandon)))
	if len(h.Abandon) > 0 {
		s.refused.Add(1)
		s.report.failure("a message of a stream is dead-lettered", errors.New(h.Detail))
	}
}

func (s *streamIn) release(count int) {
	for i := range s.held[:count] {
		s.heldBytes -= len(s.held[i].message.Body)
	}
	s.held = slices.Delete(s.held, 0, count)
}
