package natsapi

import (
	"context"
	"crypto/rand"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go/micro"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/internal/access"
	"github.com/queuegraph/qengine/internal/wire"
	"github.com/queuegraph/qengine/queue"
)

const (
	maxSessions = 16 << 10
	// A session ends when its client has been silent so long, and it has no consumer left.
	sessionLease = edge.DefaultLease
	// One that never carries a packet is an answer that got lost.
	unusedSessionLease = 10 * time.Second
	// maxBacklogBytes ends a session whose client asks and does not read.
	maxBacklogBytes = 256 << 20
	// Verbs can have large answers, such as pages of messages. A few run at once, and none while much is unread.
	verbsAtOnce       = 8
	unreadAnswerBytes = 32 << 20
)

// A session serves one Go client. It outlives cut connections, since its stream
// sends again what was lost, and so its calls run once each, in order.
type session struct {
	service *Service
	token   string
	owner   string
	stream  *wire.Stream
	inbox   atomic.Pointer[string] // the reply subject of the latest packet
	expiry  *time.Timer

	ctx    context.Context
	cancel context.CancelFunc
	// work is every unanswered frame. brief is those of them that end by themselves.
	work, brief budget
	verbs       chan struct{} // holds a token for each that runs
	queues      lanes[string] // publishes
	edges       lanes[uint64] // the calls of each consumer and producer

	mu        sync.Mutex
	cancels   map[uint64]context.CancelFunc
	consumers map[uint64]*sessionConsumer
	producers map[uint64]*sessionProducer
}

func (s *Service) openSession(r *request) error {
	var wish wire.SessionRequest
	if err := wire.ParseJSON(r.data, &wish); err != nil {
		return err
	}
	if wish.Protocol != wire.Protocol {
		return queue.ErrInvalid.Withf("the client speaks protocol %d and the engine %d: use the same version of qengine at both ends", wish.Protocol, wire.Protocol)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	ses := s.sessions[wish.Resume]
	switch {
	case s.serving.Err() != nil:
		return errStopping()
	case ses != nil && ses.owner == r.user.Name:
	case len(s.sessions) >= maxSessions:
		return queue.ErrLimit.Withf("the engine has %d Go clients, which is its limit: close some, or share one", maxSessions)
	default:
		ses = s.newSession(r)
		s.sessions[ses.stream.ID()] = ses
	}
	return sendJSON(r, wire.SessionReply{Info: s.info(r.user), Session: ses.stream.ID(), Subject: s.streamSubject})
}

func (s *Service) newSession(r *request) *session {
	ses := &session{
		service: s, token: r.token, owner: r.user.Name,
		work:    budget{what: "calls", maxCount: 256 << 10, maxBytes: 512 << 20},
		brief:   budget{what: "calls", maxCount: 256 << 10},
		verbs:   make(chan struct{}, verbsAtOnce),
		cancels: map[uint64]context.CancelFunc{}, consumers: map[uint64]*sessionConsumer{}, producers: map[uint64]*sessionProducer{},
	}
	ses.ctx, ses.cancel = context.WithCancel(context.Background())
	var id wire.SessionID
	rand.Read(id[:])
	ses.stream = wire.NewStream(id, ses, wire.MaxRequestBytes)
	ses.mu.Lock()
	defer ses.mu.Unlock()
	ses.expiry = time.AfterFunc(unusedSessionLease, ses.expire)
	return ses
}

// SendPacket drops what the connection cannot send now: the stream sends it again.
func (ses *session) SendPacket(packet []byte) {
	if nc, inbox := ses.service.nc, ses.inbox.Load(); inbox != nil && nc.IsConnected() {
		_ = nc.Publish(*inbox, packet)
	}
}

// MaxPayload leaves room for the headers that a NATS server adds between accounts.
func (ses *session) MaxPayload() int { return ses.service.replyRoom() }

// receivePacket serves all sessions on one goroutine, so nothing under it may block.
func (s *Service) receivePacket(in micro.Request) {
	id, ok := wire.SessionOf(in.Data())
	reply := s.replySubject(in)
	if !ok || reply == "" {
		return
	}
	s.mu.Lock()
	ses := s.sessions[id]
	s.mu.Unlock()
	if ses == nil {
		if end := wire.EndPacket(in.Data()); end != nil {
			_ = in.Respond(end) // the client pings again
		}
		return
	}
	ses.inbox.Store(&reply)
	if err := ses.stream.Receive(in.Data(), ses.dispatch); err != nil {
		if !errors.Is(err, wire.ErrStreamEnded) {
			s.warn("a client's session was ended", "error", err)
		}
		ses.end()
	}
}

func (ses *session) expire() {
	ses.mu.Lock()
	lives := ses.ctx.Err() == nil && (len(ses.consumers) > 0 || time.Since(ses.stream.Heard()) < sessionLease)
	if lives {
		ses.expiry.Reset(sessionLease / 4)
	}
	ses.mu.Unlock()
	if !lives {
		ses.end()
	}
}

// drain answers the calls that end by themselves, and then ends the session.
func (ses *session) drain(ctx context.Context) {
	ses.brief.close(ctx)
	ses.end()
	select {
	case <-ses.stream.Close():
	case <-ctx.Done():
	}
}

// end gives up every call without an answer, so that the client makes it
// again. Consumers stay attached for their lease, to be resumed.
func (ses *session) end() {
	ses.stream.Close()
	ses.cancel()
	ses.mu.Lock()
	ses.expiry.Stop()
	ses.mu.Unlock()
	s := ses.service
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.sessions, ses.stream.ID())
}

// user returns the client's rights as they are now.
func (ses *session) user() (*access.User, error) {
	u, err := ses.service.Authenticate(ses.token)
	if err == nil && u.Name != ses.owner {
		err = queue.ErrUnauthorized.Withf("the engine's users have changed: connect again with a valid token")
	}
	return u, err
}

// A call is one frame from the client, until it is answered.
type call struct {
	*wire.Reader
	session *session
	user    *access.User
	// ctx ends when the client gives the call up, or the session ends.
	ctx    context.Context
	cancel context.CancelFunc
	brief  bool
}

func (ses *session) dispatch(frame *wire.Reader) {
	if frame.Kind == wire.KindCancel {
		ses.mu.Lock()
		cancel := ses.cancels[frame.ID]
		ses.mu.Unlock()
		if cancel != nil {
			cancel()
		}
		return
	}
	// Skipping one frame would break the order of the rest, so the session ends at a bound.
	if err := ses.work.take(frame.Size()); err != nil || ses.stream.Backlog() > maxBacklogBytes {
		ses.service.warn("a client's session was ended, since it has too much under way", "user", ses.owner)
		ses.end()
		return
	}
	if ses.brief.take(0) != nil {
		return // the service is stopping
	}
	c := &call{Reader: frame, session: ses, ctx: ses.ctx, brief: true}
	if c.ID != 0 {
		c.ctx, c.cancel = context.WithCancel(ses.ctx)
		ses.mu.Lock()
		ses.cancels[c.ID] = c.cancel
		ses.mu.Unlock()
	}
	switch c.Kind {
	case wire.KindCall:
		go c.run(c.callVerb)
	case wire.KindPublish:
		name, options := c.Text(), c.PublishOptions()
		if options.WaitForRoom || options.WaitUntilPaid {
			c.mayWait()
		}
		ses.queues.add(name, func() { c.run(func() error { return c.publish(name, options) }) })
	case wire.KindProduced:
		c.mayWait()
		fallthrough
	default:
		ses.edges.add(c.Edge, func() { c.run(c.callEdge) })
	}
}

// run calls serve, which answers the call, now or later, unless it returns an error.
func (c *call) run(serve func() error) {
	err := c.session.ctx.Err()
	if err == nil {
		c.user, err = c.session.user()
	}
	if err == nil {
		err = serve()
	}
	if err != nil {
		c.answer(err, nil)
	}
}

// mayWait says that stopping the service does not wait for this call.
func (c *call) mayWait() {
	if c.brief {
		c.brief = false
		c.session.brief.give(0)
	}
}

// answer ends the call. result, unless nil, writes what follows the error.
func (c *call) answer(err error, result func(*wire.Writer)) {
	ses := c.session
	defer ses.work.give(c.Size())
	defer c.mayWait()
	if wire.EngineGone(err) {
		ses.end()
	}
	if c.ID == 0 {
		return
	}
	reply := wire.Writer{Head: wire.Head{Kind: wire.KindReply, ID: c.ID}}
	if reply.Failure(err); result != nil {
		result(&reply)
	}
	ses.stream.Send(&reply)
	ses.mu.Lock()
	delete(ses.cancels, c.ID)
	ses.mu.Unlock()
	c.cancel()
}
