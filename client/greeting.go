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

// meet is the first greeting. In a NATS cluster it outwaits an election, and tries the other servers.
func (c *Client) meet(ctx context.Context) error {
	o := &outage{since: time.Now(), moved: time.Now()}
	for {
		err := c.greet(ctx, connectTimeout)
		clustered := c.nc.ConnectedClusterName() != "" || len(c.nc.Servers()) > 1
		if !errors.Is(err, ErrUnavailable) || !clustered || time.Since(o.since) >= connectTimeout {
			return err
		}
		c.leaveServer(o, err)
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(retryPause):
		}
	}
}

func (c *Client) errNoEngine() error {
	advice := "check that qengine serve runs there or has joined it, under that name and in the same NATS account"
	if c.nc.ConnectedClusterName() != "" {
		advice += "; or its cluster has no majority: see qengine cluster"
	}
	return ErrUnavailable.Withf("there is no %s: %s", c.where(), advice)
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
		return session, c.errNoEngine()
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
