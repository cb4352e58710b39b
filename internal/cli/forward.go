package cli

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/queue"
)

// The pause between attempts to forward into a full queue doubles from the first to the second.
const shortestPause, longestPause = 10 * time.Millisecond, time.Second

var errForwardUnanswered = queue.ErrUnavailable.Withf("the engine went away during --forward: unless it stored the result, the command runs again")

// A capture keeps a command's output, and breaks its pipe past the limit.
type capture struct {
	limit      int
	body       []byte
	overflowed bool
}

func (c *capture) Write(p []byte) (int, error) {
	if c.overflowed = c.overflowed || len(c.body)+len(p) > c.limit; c.overflowed {
		return 0, io.ErrShortWrite
	}
	c.body = append(c.body, p...)
	return len(p), nil
}

// forward acks d and publishes its result, once there is room. Holding on to d
// meanwhile is what passes the back-pressure upstream.
func forward(ctx context.Context, d *edge.Delivery, to string, body []byte) error {
	result := queue.Message{Body: body, Headers: d.Headers, Group: d.Group, Priority: d.Priority, ReturnAddress: d.ReturnAddress}
	for pause := shortestPause; ; pause = min(2*pause, longestPause) {
		_, err := d.Forward(ctx, edge.Outgoing{Queue: to, Message: result})
		if !errors.Is(err, queue.ErrQueueFull) && !errors.Is(err, queue.ErrDiskFull) {
			return err
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
