package bridge

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/engine"
	"github.com/queuegraph/qengine/internal/subject"
	"github.com/queuegraph/qengine/internal/wire"
	"github.com/queuegraph/qengine/queue"
)

const (
	// maxUnanswered bounds the messages that the engine has been given and has not yet made durable.
	maxUnanswered = 16_384
	// troubleLingers is how long single failures still count as trouble.
	troubleLingers = 5 * time.Second
)

// FromSubject starts a bridge from a subject into a queue. If the connection is
// up, the server has the subscription on return. ctx bounds only this call.
//
// A message's subject becomes its address, and Nats-Msg-Id its id. A request is
// answered with the receipt or the error, once that is durable. Core NATS cannot
// hold a sender back, so only the queue's limit applies, and a plain publish that
// is refused is dropped, counted and logged.
func FromSubject(ctx context.Context, e *engine.Engine, nc *nats.Conn, config FromSubjectConfig) (*Bridge, error) {
	if err := cmp.Or(config.Check(), checkConn(nc)); err != nil {
		return nil, err
	}
	config.Name = cmp.Or(config.Name, config.Queue)
	producer, err := e.Produce(ctx, config.Queue, edge.ProducerConfig{Name: inPrefix + config.Name, Owner: owner})
	if err != nil {
		return nil, err
	}
	r := newReport(config.Logger, producer.Name(), config.Subject, producer.SetStatus)
	s := &subjectIn{
		engine: e, nc: nc, config: config, producer: producer, report: r, arrivals: make(chan arrival, maxUnanswered),
		taken: r.counter("taken"), duplicates: r.counter("duplicates"), refused: r.counter("refused"), dropped: r.counter("dropped"),
	}
	s.listener = &listener{watch: newWatch(nc), subject: config.Subject, group: config.QueueGroup, handle: s.take}
	if config.Replies {
		s.mailbox, err = openMailbox(ctx, e, nc, config)
	}
	if err != nil {
		return nil, errors.Join(err, s.detach())
	}
	s.answering.Go(s.answer)
	if err = s.listener.tend(ctx); refusesStart(err, config.KeepTrying) {
		return nil, errors.Join(err, s.detach(), s.remove(ctx))
	}
	r.setOutage(err)
	return start(s, r), nil
}

type subjectIn struct {
	engine   *engine.Engine
	nc       *nats.Conn
	config   FromSubjectConfig
	producer *edge.Producer // gives the bridge its place in the graph
	mailbox  *mailbox       // nil without replies
	listener *listener
	report   *report

	mu        sync.Mutex // held while adding to arrivals, or closing it
	arrivals  chan arrival
	closed    bool
	answering sync.WaitGroup

	taken, duplicates, refused, dropped *atomic.Int64
	overrun                             int
	lastDrop                            atomic.Pointer[drop]
}

// An arrival is a message on its way to the disk.
type arrival struct {
	pending edge.Pending
	err     error // in place of pending
	reply   string
}

type drop struct {
	at    time.Time
	cause error
}

// take does not wait for the disk, so that all that arrive during one sync share the next.
func (s *subjectIn) take(in *nats.Msg) {
	var a arrival
	// An answer to such a subject would be a call made with the bridge's permissions.
	if in.Reply != "" && !subject.Reserved(in.Reply, s.config.API) {
		a.reply = in.Reply
	}
	var m queue.Message
	if m, a.err = incoming(in, s.config.IgnoreReturnAddress); a.err == nil && s.mailbox != nil && a.reply != "" {
		m.ReturnAddress, a.err = s.mailbox.returnAddress(a.reply)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return // the listener has counted it
	}
	if a.err == nil {
		a.pending = s.engine.PublishAsync(context.Background(), s.config.Queue, m)
	}
	s.arrivals <- a
}

func (s *subjectIn) answer() {
	for a := range s.arrivals {
		receipt := queue.Receipt{Err: a.err}
		if a.err == nil {
			receipt, _ = a.pending.Wait(context.Background()) // the receipt has the error
		}
		var header nats.Header
		switch {
		case receipt.Err != nil && a.reply == "":
			s.drop(1, receipt.Err)
		case receipt.Err != nil:
			s.refused.Add(1)
			s.report.failure("a NATS request was refused", receipt.Err)
			header = wire.ErrorHeader(receipt.Err)
		case receipt.Outcome == queue.Duplicate:
			s.duplicates.Add(1)
		default:
			s.taken.Add(1)
		}
		getsReply := s.mailbox != nil && receipt.Err == nil && (receipt.Outcome == queue.Stored || receipt.Outcome == queue.Diverted)
		if a.reply == "" || getsReply {
			continue
		}
		if err := s.nc.PublishMsg(&nats.Msg{Subject: a.reply, Header: header, Data: wire.ReceiptBody(receipt)}); err != nil {
			s.report.failure("a NATS request could not be answered", err)
		}
	}
}

func (s *subjectIn) drop(count int, cause error) {
	s.lastDrop.Store(&drop{time.Now(), cause})
	s.report.failure("messages from a NATS subject were dropped: send requests, or use a stream", cause, "dropped", s.dropped.Add(int64(count)))
}

func (s *subjectIn) countOverrun() {
	if n := s.listener.overrun(); n > s.overrun {
		s.drop(n-s.overrun, errors.New("they came faster than the engine could store them"))
		s.overrun = n
	}
}

func (s *subjectIn) run(ctx context.Context) error {
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for answers := newWatch(s.nc); ; {
		select {
		case <-ctx.Done():
			s.listener.drain()
			return nil
		case <-ticker.C:
		}
		if err := cmp.Or(s.producer.Err(), closedErr(s.nc), s.mailbox.err()); err != nil {
			return err
		}
		if err := s.listener.tend(ctx); ctx.Err() == nil {
			s.report.setOutage(err)
		}
		if d := answers.denied(); d.publish && subject.Overlap(d.subject, nats.InboxPrefix+">") {
			s.report.failure("a NATS request could not be answered", d.err())
		}
		s.countOverrun()
		var dropping error
		if d := s.lastDrop.Load(); d != nil && time.Since(d.at) < troubleLingers {
			dropping = fmt.Errorf("it is dropping messages: %w", d.cause)
		}
		s.report.setHoldUp(dropping)
		s.report.publish()
	}
}

// detach deletes the producer, which has nothing to keep.
func (s *subjectIn) detach() error {
	s.mu.Lock()
	s.listener.close()
	s.closed = true
	close(s.arrivals)
	s.mu.Unlock()
	s.answering.Wait()
	s.countOverrun()
	var errs [2]error
	if s.mailbox != nil {
		errs[0] = s.mailbox.sender.Close()
	}
	if s.nc.IsConnected() {
		_ = s.nc.FlushTimeout(drainPatience) // a requester that gets no answer tries again
	}
	if s.producer.Err() == nil {
		if err := s.producer.Delete(context.Background()); !errors.Is(err, queue.ErrClosed) {
			errs[1] = err
		}
	}
	return errors.Join(errs[:]...)
}

func (s *subjectIn) remove(ctx context.Context) error {
	return unlessMissing(s.engine.DeleteSelector(ctx, replyPrefix+s.config.Name))
}
