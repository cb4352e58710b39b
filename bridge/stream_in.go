package bridge

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/engine"
	"github.com/queuegraph/qengine/queue"
)

const (
	maxPullMessages = 4096
	pullExpiry      = 10 * time.Second
)

// FromStream starts a bridge from a JetStream stream into a queue. If the
// connection is up, the stream's consumer exists on return. ctx bounds only this call.
//
// The bridge pulls no more than its credit, and acks a message only once it is
// durable in the engine. A redelivery is not stored twice, however late it comes.
func FromStream(ctx context.Context, e *engine.Engine, nc *nats.Conn, config FromStreamConfig) (*Bridge, error) {
	if err := cmp.Or(config.Check(), checkConn(nc)); err != nil {
		return nil, err
	}
	config.Name = cmp.Or(config.Name, config.Queue)
	config.Consumer = cmp.Or(config.Consumer, "qengine-"+strings.ReplaceAll(config.Name, ".", "_"))
	api := "$JS.API"
	if config.Domain != "" {
		api = "$JS." + config.Domain + ".API"
	}
	js, err := jetstream.NewWithAPIPrefix(nc, api)
	if err != nil {
		return nil, err
	}
	producer, err := e.Produce(ctx, config.Queue, edge.ProducerConfig{Name: inPrefix + config.Name, Owner: owner, Credit: config.Credit})
	if err != nil {
		return nil, err
	}
	r := newReport(config.Logger, producer.Name(), config.Stream, producer.SetStatus)
	r.details["consumer"] = config.Consumer
	s := &streamIn{
		engine: e, js: js, config: config, producer: producer, watch: newWatch(nc), report: r, most: maxPullMessages,
		inbox: nc.NewInbox() + ".", next: api + ".CONSUMER.MSG.NEXT." + config.Stream + "." + config.Consumer,
		arrivals: make(chan *nats.Msg, 2*maxPullMessages), stopped: make(chan struct{}),
		taken: r.counter("taken"), duplicates: r.counter("duplicates"), refused: r.counter("refused"),
	}
	s.listener = &listener{watch: newWatch(nc), subject: s.inbox + "*", handle: func(m *nats.Msg) {
		select {
		case s.arrivals <- m:
		case <-s.stopped:
		}
	}}
	state, err := producer.State(ctx)
	if err == nil {
		s.stored, err = decodeStored(state[storedKey])
	}
	if err != nil {
		return nil, errors.Join(err, s.detach())
	}
	if err = s.tendStream(ctx); refusesStart(err, config.KeepTrying) {
		if err = errors.Join(err, s.detach()); len(state) == 0 {
			err = errors.Join(err, s.remove(ctx))
		}
		return nil, err
	}
	r.setOutage(err)
	return start(s, r), nil
}

type streamIn struct {
	engine   *engine.Engine
	js       jetstream.JetStream
	config   FromStreamConfig
	producer *edge.Producer
	watch    *watch
	listener *listener
	report   *report
	// inbox starts the reply subject of each pull, and next is the subject that it goes to.
	inbox, next string
	arrivals    chan *nats.Msg
	stopped     chan struct{}

	connected bool
	failure   error // why it is not connected
	connectAt time.Time
	limits    jetstream.ConsumerConfig
	pull      pull
	pulls     uint64
	pullAt    time.Time

	stored    stored
	previous  jetstream.SequencePair // of the latest arrival, if that was a first delivery
	held      []pulled               // not yet committed, in order
	heldBytes int
	most      int // messages in one commit: it shrinks while the queue has no room for more
	commitAt  time.Time

	taken, duplicates, refused *atomic.Int64
}

// A pull is the one request for messages that is open.
type pull struct {
	reply       string
	asked, left int
	deadline    time.Time
}

func (s *streamIn) run(ctx context.Context) error {
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	always := make(chan struct{})
	close(always)
	for {
		account, changed := s.producer.Account()
		if err := s.producer.Err(); err != nil {
			return err
		}
		s.ask(account.Left(), account.Window)
		var committable <-chan struct{}
		if len(s.held) > 0 && !time.Now().Before(s.commitAt) {
			committable = always
		}
		select {
		case <-ctx.Done():
			s.drain()
			return nil
		case m := <-s.arrivals:
			s.receiveArrived(m)
		case <-committable:
			s.receiveArrived(nil)
			s.ask(account.Left(), account.Window) // the stream works while the disk does
			s.commit()
		case <-changed:
			s.commitAt = time.Time{} // a payment may have made room
		case <-ticker.C:
			if err := closedErr(s.watch.nc); err != nil {
				return err
			}
			if err := s.tendStream(ctx); ctx.Err() == nil {
				s.report.setOutage(err)
				s.report.publish()
			}
		}
	}
}

// tendStream returns nil if the stream can be pulled from, and otherwise tries to bring that about.
func (s *streamIn) tendStream(ctx context.Context) error {
	s.receiveArrived(nil)
	switch d := s.watch.denied(); {
	case !s.connected:
	case d.publish && (d.subject == s.next || strings.HasPrefix(d.subject, "$JS.ACK.") && strings.Contains(d.subject, "."+s.config.Consumer+".")):
		s.disconnect(d.err(), troubleLingers)
	case s.pull.left > 0 && time.Now().After(s.pull.deadline):
		s.disconnect(nil, 0)
	}
	if err := s.listener.tend(ctx); err != nil {
		s.disconnect(err, 0)
		return err
	}
	// What is held belongs to the stream as it was known, so that is stored first.
	if !s.connected && len(s.held) == 0 && !time.Now().Before(s.connectAt) {
		s.failure, s.connectAt = s.connect(ctx), time.Now().Add(retryPause)
	}
	return s.failure
}

// disconnect moves to another inbox. The server may still have the open pull,
// which would bring newer messages ahead of the lost ones, and beyond the credit.
func (s *streamIn) disconnect(why error, pause time.Duration) {
	if s.connected {
		s.listener.close()
		s.inbox = s.watch.nc.NewInbox() + "."
		s.listener.subject = s.inbox + "*"
	}
	s.connected, s.failure, s.pull, s.connectAt = false, why, pull{}, time.Now().Add(pause)
}

// ask opens a pull for what credit is left, and for at most half the window, so that one half can arrive while the other is stored.
func (s *streamIn) ask(left, window int) {
	count := min(left-len(s.held), (window+1)/2, maxPullMessages, cmp.Or(s.limits.MaxRequestBatch, maxPullMessages))
	if !s.connected || s.pull.left > 0 || count <= 0 || s.heldBytes >= maxFlightBytes || !s.commitAt.IsZero() || time.Now().Before(s.pullAt) {
		return
	}
	if s.watch.reconnected() || !s.watch.nc.IsConnected() {
		s.disconnect(s.watch.down(), 0)
		return
	}
	size := max(maxFlightBytes, 2*int(s.watch.nc.MaxPayload()))
	size, expiry := min(size, cmp.Or(s.limits.MaxRequestMaxBytes, size)), min(pullExpiry, cmp.Or(s.limits.MaxRequestExpires, pullExpiry))
	s.pulls++
	s.pull = pull{reply: s.inbox + strconv.FormatUint(s.pulls, 36), asked: count, left: count, deadline: time.Now().Add(expiry + serverPatience)}
	request := fmt.Appendf(nil, `{"batch":%d,"max_bytes":%d,"expires":%d}`, count, size, expiry)
	if err := s.watch.nc.PublishRequest(s.next, s.pull.reply, request); err != nil {
		s.disconnect(s.explain(err), retryPause)
	}
}

// receiveArrived takes first, unless it is nil, and what has arrived behind it.
func (s *streamIn) receiveArrived(first *nats.Msg) {
	count := len(s.arrivals)
	if s.watch.reconnected() && s.connected {
		s.disconnect(nil, 0)
	}
	if first != nil {
		s.receive(first)
	}
	for range count {
		s.receive(<-s.arrivals)
	}
}

func (s *streamIn) receive(m *nats.Msg) {
	if m.Sub != s.listener.sub {
		return // it gets no ack, so it comes again in its turn
	}
	if m.Reply != "" {
		s.pull.left--
		s.hold(m)
		return
	}
	if m.Subject != s.pull.reply {
		return
	}
	status, text := m.Header.Get(headerStatus), m.Header.Get(headerDescription)
	switch lower := strings.ToLower(text); {
	case status == "408", strings.Contains(lower, "batch completed"), strings.Contains(lower, "message size exceeds") && s.pull.left < s.pull.asked:
		s.pull = pull{}
	case status == noResponders:
		s.disconnect(queue.ErrUnavailable.Withf("the consumer %q of the stream %q does not answer", s.config.Consumer, s.config.Stream), probePause)
	default:
		s.disconnect(queue.ErrUnavailable.Withf("the stream %q ended a pull: %s %s", s.config.Stream, status, text), probePause)
	}
}

// drain stores what was on its way, which spares the next bridge the wait for its redelivery.
func (s *streamIn) drain() {
	s.listener.drain()
	s.receiveArrived(nil)
	for s.commitAt = (time.Time{}); len(s.held) > 0 && s.commitAt.IsZero(); {
		s.commit()
	}
	if s.watch.nc.IsConnected() {
		_ = s.watch.nc.FlushTimeout(drainPatience) // a lost ack only brings a redelivery
	}
}

func (s *streamIn) detach() error {
	close(s.stopped)
	s.listener.close()
	return s.producer.Close()
}

func (s *streamIn) remove(ctx context.Context) error {
	return unlessMissing(s.engine.DeleteProducer(ctx, s.producer.Name()))
}
