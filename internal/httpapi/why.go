package httpapi

import (
	"context"
	"net/http"

	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/access"
	"github.com/queuegraph/qengine/internal/explain"
	"github.com/queuegraph/qengine/queue"
)

// why explains a queue, or with the parameter id one message.
func (a *API) why(c *call) error {
	if err := c.user.CheckSees(c.queue()); err != nil {
		return err
	}
	if c.query.Has("id") {
		e, err := explain.Message(c.ctx, userView{a, c.user}, c.queue(), c.query.Get("id"))
		return reply(c, http.StatusOK, e, err)
	}
	e, err := explain.Queue(c.ctx, userView{a, c.user}, c.queue())
	return reply(c, http.StatusOK, e, err)
}

// A userView is as much of the engine as one user may look at.
type userView struct {
	api  *API
	user *access.User
}

func (v userView) Stats(ctx context.Context) (graph.Stats, error) {
	return v.api.Guard.Stats(ctx, v.user)
}

func (v userView) Peek(ctx context.Context, name string, o queue.PeekOptions) (queue.Page, error) {
	if err := v.user.Check(access.Consume, name); err != nil {
		return queue.Page{}, err
	}
	return v.api.Engine.Peek(ctx, name, o)
}
