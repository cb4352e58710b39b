package client

import (
	"errors"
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
	// stayOnServer outlasts an election, during which no server has a way to the engine.
	stayOnServer = 3 * time.Second
	// packetsToken ends the reply subject of packets. Requests for a session have a number there.
	packetsToken = ".s"
)

// An outage lasts from the first doubt that the engine is there until it answers.
type outage struct {
	since    time.Time
	moved    time.Time // when the client last tried another NATS server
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
	o := &outage{since: time.Now(), moved: time.Now()}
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
		c.leaveServer(o, err)
		select {
		case <-c.life.Done():
			return
		case <-time.After(min(retryPause+time.Since(o.since)/20, time.Second)):
		}
	}
	c.recover(o)
}

// leaveServer moves to another server of a NATS cluster if this one hangs, or
// has long had no way to the engine, as on the small side of a partition.
func (c *Client) leaveServer(o *outage, cause error) {
	if !c.ownsConn || c.life.Err() != nil || !errors.Is(cause, ErrUnavailable) || len(c.nc.Servers()) < 2 {
		return
	}
	if !c.nc.IsConnected() {
		o.moved = time.Now()
	} else if time.Since(o.moved) >= stayOnServer || c.nc.FlushTimeout(time.Second) != nil {
		o.moved = time.Now()
		_ = c.nc.ForceReconnect() // it fails only if the connection is closed, which the next greeting finds
	}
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
	// Only now may the engine lend again what these consumers had, or their acks would come too late.
	for _, con := range c.consumers {
		con.sendTook(con.err == nil)
	}
}

// adopt replaces the session, since the engine that served it is gone. It returns nil if the client has ended.
func (c *Client) adopt(session wire.SessionReply) *wire.Stream {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err != nil {
		return nil
	}
	forgotten := false
	if c.stream != nil {
		// By the wall clock, which also counts the time that this machine slept.
		forgotten = time.Since(c.stream.Heard().Round(0)) > c.repeatWindow
		c.stream.Close()
	}
	c.info.Store(&session.Info)
	c.stream = wire.NewStream(session.Session, transport{c.nc, session.Subject, c.inbox + packetsToken}, wire.MaxReplyBytes)
	for _, k := range c.inOrder() {
		publishes := k.frame.Kind == wire.KindPublish || k.frame.Kind == wire.KindProduced
		if k.sent && (!k.repeatable || publishes && forgotten) {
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
