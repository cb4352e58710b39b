package client

import "github.com/queuegraph/qengine/internal/wire"

// The bounds on unconfirmed messages for one queue.
const (
	LaneMessages = laneMessages
	LaneBytes    = laneBytes
)

// Settling reports whether a user's settlement awaits its answer.
func Settling(c *Client) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, k := range c.calls {
		if k.frame.Kind == wire.KindSettle && k.repeatable {
			return true
		}
	}
	return false
}

// Oversleep makes it seem that the engine's last word is too long ago for it to remember what it stored.
func Oversleep(c *Client) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.repeatWindow = 0
}
