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
