package httpapi

import (
	"cmp"
	"errors"
	"net/http"
	"strconv"
	"time"

	"github.com/queuegraph/qengine/deadletter"
	"github.com/queuegraph/qengine/internal/access"
	"github.com/queuegraph/qengine/internal/units"
	"github.com/queuegraph/qengine/internal/wire"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

func (a *API) peek(history bool) func(*call) error {
	return func(c *call) error {
		o := queue.PeekOptions{
			History: history, ID: c.query.Get("id"), Match: c.query.Get("match"), Filter: c.query.Get("filter"),
			Lent:  parameter(c, "lent", units.ParseBool),
			From:  parameter(c, "from", parsePosition),
			Since: parameter(c, "since", parseTime),
			Count: parameter(c, "count", parsePositive),
		}
		if err := cmp.Or(c.user.Check(access.Consume, c.queue()), c.badQuery); err != nil {
			return err
		}
		page, err := a.Engine.Peek(c.ctx, c.queue(), o)
		// As in a delivery, nothing is null.
		page.Entries = append([]queue.Entry{}, page.Entries...)
		for i := range page.Entries {
			page.Entries[i].Message = wire.WithoutNulls(page.Entries[i].Message)
		}
		return reply(c, http.StatusOK, page, err)
	}
}

func parsePosition(text string) (queue.Position, error) {
	n, err := strconv.ParseUint(text, 10, 64)
	if err != nil {
		return 0, errors.New(`this is not a position: use the "position" of an entry, or the "next" of a page`)
	}
	return queue.Position(n), nil
}

func parseTime(text string) (time.Time, error) {
	t, err := time.Parse(time.RFC3339Nano, text)
	if err != nil {
		return t, errors.New("this is not a time: write it as in 2030-01-31T08:00:00Z, with a + as %2B")
	}
	return t, nil
}

func (a *API) redrive(c *call) error {
	var o deadletter.RedriveOptions
	if err := readJSON(c, &o); err != nil {
		return err
	}
	result, err := a.Guard.Redrive(c.ctx, c.user, c.queue(), o)
	return reply(c, http.StatusOK, result, err)
}

func (a *API) stats(c *call) error {
	stats, err := a.Guard.Stats(c.ctx, c.user)
	return reply(c, http.StatusOK, stats, err)
}

func (a *API) audit(c *call) error {
	if err := c.user.CheckAdmin(); err != nil {
		return err
	}
	audit, err := a.Engine.Audit(c.ctx)
	return reply(c, http.StatusOK, audit, err)
}

func (a *API) graph(c *call) error {
	d, err := a.Guard.Graph(c.ctx, c.user)
	d.Annex, d.Selectors = nil, append([]selector.Config{}, d.Selectors...)
	return reply(c, http.StatusOK, d, err)
}
