package client

import (
	"time"
)

// Done is closed once the client is closed, or its NATS connection has closed for good.
func (c *Client) Done() <-chan struct{} { return c.life.Done() }

// Err returns why Done is closed, or nil.
func (c *Client) Err() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.err
}

// Close gives up the publishes that wait for room or credit, closes the
// client's consumers and producers, and returns once the engine has answered
// every call. If that takes over 5 s, or the engine is out of reach, the rest
// get ErrClosed and Close says how many they were. The engine runs on.
func (c *Client) Close() (err error) {
	c.closing.Do(func() {
		c.awaitCalls(c.beginClose())
		if lost := c.end(errClosed()); lost > 0 {
			err = ErrUnavailable.Withf("the client was closed with %d calls unanswered, which may or may not have taken effect", lost)
		}
		c.watching.Wait()
	})
	return err
}

func errClosed() error { return ErrClosed.Withf("the client is closed") }

// beginClose returns the calls to wait for.
func (c *Client) beginClose() (calls []*call) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, l := range c.lanes {
		c.seal(l)
	}
	for _, k := range c.calls {
		if k.waits {
			c.giveUp(k, errClosed())
		}
	}
	for _, con := range c.consumers {
		con.inbox.End(errClosed())
		con.beginClose(false)
	}
	for _, p := range c.producers {
		p.beginClose(false)
	}
	c.refusal = errClosed()
	c.load.announce()
	if c.outage == nil {
		for _, k := range c.calls {
			calls = append(calls, k)
		}
	}
	return calls
}

func (c *Client) awaitCalls(calls []*call) {
	deadline := time.NewTimer(closeTimeout)
	defer deadline.Stop()
	for _, k := range calls {
		select {
		case <-k.done:
		case <-deadline.C:
			return
		}
	}
}

// end fails all that is left, and returns how many calls that was.
func (c *Client) end(err error) (lost int) {
	c.mu.Lock()
	if c.err != nil {
		c.mu.Unlock()
		return 0
	}
	c.err = err
	lost = c.failCalls(err)
	for _, con := range c.consumers {
		con.end(err)
	}
	for _, p := range c.producers {
		p.end(err)
	}
	stream := c.stream
	c.mu.Unlock()
	c.endLife()
	if stream != nil {
		select {
		case <-stream.Close():
		case <-time.After(time.Second): // the connection is stuck
		}
	}
	_ = c.replies.Unsubscribe() // it fails only if the connection is closed
	if c.ownsConn {
		c.nc.Close()
	}
	return lost
}
