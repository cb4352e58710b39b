package client

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"strconv"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/queuegraph/qengine/internal/wire"
)

const (
	// While calls are under way the engine is pinged at each tick, and otherwise at every idleTicks-th.
	tick      = 250 * time.Millisecond
	idleTicks = 3
	// silentTicks without an answer start the search for the engine.
	silentTicks = 3
	retryPause  = 50 * time.Millisecond
	// packetsToken ends the reply subject of packets. Requests for a session have a number there.
	packetsToken = ".s"
)

// An outage lasts from the first doubt that the engine is there until it answers.
type outage struct {
	since    time.Time
	reported bool
}

// transport sends one session's packets.
type transport struct {
	nc             *nats.Conn
	subject, reply string
}

// SendPacket drops what the connection cannot send now: the stream sends it again.
func (t transport) SendPacket(packet []byte) {
	if t.nc.IsConnected() {
		_ = t.nc.PublishRequest(t.subject, t.reply, packet)
	}
}

// MaxPayload leaves room for the headers that a NATS server adds between accounts.
func (t transport) MaxPayload() int {
	most := int(t.nc.MaxPayload())
	return most - min(most/4, 4<<10)
}

func (c *Client) receive(m *nats.Msg) {
	if m.Subject[len(c.inbox):] != packetsToken {
		select {
		case c.greetings <- m:
		default:
		}
		return
	}
	c.mu.Lock()
	stream := c.stream
	c.mu.Unlock()
	id, isPacket := wire.SessionOf(m.Data)
	if isPacket && (stream == nil || id != stream.ID()) {
		return
	}
	// What is not a packet is the NATS server's word that nobody listens.
	if !isPacket || stream.Receive(m.Data, func(frame *wire.Reader) { c.handle(stream, frame) }) != nil {
		select {
		case c.suspect <- struct{}{}:
		default:
		}
	}
}

// supervise pings the engine, which also reveals lost packets, and looks for it when it does not answer.
func (c *Client) supervise() {
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	var pinged time.Time
	for quiet, unanswered := 0, 0; c.life.Err() == nil; {
		select {
		case <-c.life.Done():
			return
		case <-c.suspect:
			unanswered = silentTicks
		case <-ticker.C:
		}
		c.mu.Lock()
		stream, busy := c.stream, len(c.calls) > 0
		c.mu.Unlock()
		if unanswered < silentTicks && !stream.Heard().Before(pinged) {
			unanswered = 0
		} else {
			unanswered++
		}
		if unanswered >= silentTicks || !c.nc.IsConnected() {
			c.search()
			unanswered, pinged = 0, time.Time{}
		} else if quiet++; busy || unanswered > 0 || quiet >= idleTicks {
			if quiet = 0; unanswered == 0 {
				pinged = time.Now()
			}
			stream.Ping()
		}
	}
}

// search holds calls back until the engine answers, or the client has ended.
func (c *Client) search() {
	o := &outage{since: time.Now()}
	c.mu.Lock()
	c.outage = o
	c.mu.Unlock()
	for timeout := time.Second; ; {
		began := time.Now()
		err := c.greet(c.life, timeout)
		if err == nil {
			break
		}
		if c.nc.IsClosed() {
			c.end(ErrUnavailable.Withf("the NATS connection is closed, and with it the client: connect again"))
		}
		if time.Since(began) >= timeout {
			timeout = min(2*timeout, connectTimeout)
		}
		c.endure(o, err)
		select {
		case <-c.life.Done():
			return
		case <-time.After(min(retryPause+time.Since(o.since)/20, time.Second)):
		}
	}
	c.recover(o)
}

// endure ends the calls that cannot go on waiting through the outage.
func (c *Client) endure(o *outage, cause error) {
	if !o.reported && c.life.Err() == nil {
		o.reported = true
		c.options.Logger.Warn("the engine is out of reach, and the client keeps trying", "error", cause)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	lasted := time.Since(o.since)
	switch {
	case errors.Is(c.refusal, ErrClosed) || c.err != nil:
	case errors.Is(cause, ErrUnauthorized) || errors.Is(cause, ErrForbidden) || errors.Is(cause, ErrInvalid):
		c.failCalls(cause)
	case lasted >= c.options.RetryTimeout:
		c.failCalls(ErrUnavailable.Withf("gave up after %s, and calls under way may or may not have taken effect: %v", lasted.Round(100*time.Millisecond), cause))
	}
	for _, k := range c.calls {
		if k.givenUp != nil {
			c.abandon(k)
		}
	}
}

// recover sends all that the outage held back: first the edges, then the calls in their order.
func (c *Client) recover(o *outage) {
	if o.reported {
		c.options.Logger.Info("the engine is back", "after", time.Since(o.since).Round(time.Millisecond))
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err != nil {
		return
	}
	if c.outage = nil; !errors.Is(c.refusal, ErrClosed) {
		c.refusal = nil
	}
	held := c.inOrder()
	for _, con := range c.consumers {
		con.resume()
	}
	for _, p := range c.producers {
		p.resume()
	}
	for _, k := range held {
		if !k.sent && c.calls[k.frame.ID] == k {
			c.transmit(k)
		}
	}
}

// greet finds the engine, and returns once packets pass both ways in the same session or a new one.
func (c *Client) greet(ctx context.Context, timeout time.Duration) error {
	began := time.Now()
	select {
	case <-c.suspect:
	default:
	}
	c.mu.Lock()
	stream, number := c.stream, c.nextID()
	c.mu.Unlock()
	request := wire.SessionRequest{Protocol: wire.Protocol}
	if stream != nil && !stream.Ended() {
		request.Resume = stream.ID()
	}
	reply, err := c.requestSession(ctx, timeout, request, c.inbox+"."+strconv.FormatUint(number, 10))
	if err != nil {
		if stream != nil && !stream.Ended() && stream.Heard().After(began) && errors.Is(err, errSilence) {
			return nil // the link is only slow
		}
		return c.explainSilence(err, timeout)
	}
	if reply.Session != request.Resume {
		if stream = c.adopt(reply); stream == nil {
			return errClosed()
		}
	}
	return c.explainSilence(c.awaitAnswer(ctx, timeout, func(ctx context.Context) bool {
		stream.Ping()
		return stream.AwaitPacket(ctx, began) == nil
	}), timeout)
}

var errSilence = errors.New("no answer")

func (c *Client) explainSilence(err error, timeout time.Duration) error {
	if errors.Is(err, errSilence) {
		return ErrUnavailable.Withf("the %s did not answer within %s: check that it is not stopped or overloaded, and that its NATS user may publish to %s.*", c.where(), timeout, c.inbox)
	}
	return err
}

func (c *Client) requestSession(ctx context.Context, timeout time.Duration, request wire.SessionRequest, replyTo string) (session wire.SessionReply, err error) {
	m := &nats.Msg{Subject: c.options.Name + "." + wire.VerbSession, Reply: replyTo}
	if m.Data, err = json.Marshal(request); err != nil {
		return session, err
	}
	if c.options.Token != "" {
		m.Header = nats.Header{wire.HeaderToken: {c.options.Token}}
	}
	if err := cmp.Or(c.disconnection(), c.nc.PublishMsg(m)); err != nil {
		return session, cmp.Or(c.disconnection(), ErrUnavailable.Withf("cannot send to the %s: %v", c.where(), err))
	}
	var reply *nats.Msg
	if err := c.awaitAnswer(ctx, timeout, func(ctx context.Context) bool {
		for reply == nil || reply.Subject != replyTo {
			select {
			case reply = <-c.greetings:
			case <-ctx.Done():
				return false
			}
		}
		return true
	}); err != nil {
		return session, err
	}
	if len(reply.Data) == 0 && reply.Header.Get("Status") == "503" {
		return session, ErrUnavailable.Withf("there is no %s: check that qengine serve runs there or has joined it, under that name and in the same NATS account", c.where())
	}
	if err := wire.ReplyError(reply); err != nil {
		return session, err
	}
	if json.Unmarshal(reply.Data, &session) != nil || session.Subject == "" {
		return session, ErrUnavailable.Withf("something other than the %s answers on %s: check the name", c.where(), m.Subject)
	}
	return session, nil
}

// awaitAnswer calls answered, which waits a short while, until it reports true or there is a reason to stop.
func (c *Client) awaitAnswer(ctx context.Context, timeout time.Duration, answered func(context.Context) bool) error {
	for deadline := time.Now().Add(timeout); time.Now().Before(deadline); {
		while, cancel := context.WithTimeout(ctx, 2*retryPause)
		ok := answered(while)
		if !ok {
			<-while.Done()
		}
		if cancel(); ok {
			return nil
		}
		if err := cmp.Or(ctx.Err(), c.disconnection(), wire.Denied(c.nc, c.inbox, c.options.Name+"."+wire.VerbSession, c.options.Name+"."+wire.VerbStream)); err != nil {
			return err
		}
	}
	return errSilence
}

func (c *Client) disconnection() error {
	switch {
	case c.nc.IsConnected():
		return nil
	case isDeniedLogin(c.nc.LastError()):
		return ErrUnauthorized.Withf("the NATS server no longer accepts the credentials: connect again with valid ones")
	}
	return ErrUnavailable.Withf("the connection to the %s is down: check that the server runs and can be reached", c.where())
}

// adopt replaces the session, since the engine that served it is gone. It returns nil if the client has ended.
func (c *Client) adopt(session wire.SessionReply) *wire.Stream {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err != nil {
		return nil
	}
	if c.stream != nil {
		c.stream.Close()
	}
	c.info.Store(&session.Info)
	c.stream = wire.NewStream(session.Session, transport{c.nc, session.Subject, c.inbox + packetsToken}, wire.MaxReplyBytes)
	for _, k := range c.inOrder() {
		if k.sent && !k.repeatable {
			c.finish(k, nil, errInterrupted())
		}
		k.sent = false
	}
	for _, con := range c.consumers {
		con.detach()
	}
	for _, p := range c.producers {
		p.detach()
	}
	return c.stream
}

func errInterrupted() error {
	return ErrUnavailable.Withf("the engine restarted during the call, which may or may not have taken effect: look before you repeat it")
}
