package httpapi

import (
	"cmp"
	"net/http"

	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/access"
	"github.com/queuegraph/qengine/internal/config"
	"github.com/queuegraph/qengine/internal/units"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

func (a *API) putQueue(c *call) error {
	var settings queue.Config
	if err := c.user.Check(access.Admin, c.queue()); err != nil {
		return err
	}
	if err := readJSON(c, &settings); err != nil {
		return err
	}
	return reply(c, http.StatusOK, settings, a.Engine.DeclareQueue(c.ctx, c.queue(), settings))
}

func (a *API) getQueue(c *call) error {
	if err := c.user.CheckSees(c.queue()); err != nil {
		return err
	}
	settings, err := a.Engine.Queue(c.ctx, c.queue())
	return reply(c, http.StatusOK, settings, err)
}

func (a *API) deleteQueue(c *call) error {
	o := queue.DeleteOptions{MoveTo: c.query.Get("move_to"), Discard: parameter(c, "discard", units.ParseBool)}
	if err := cmp.Or(a.Guard.CheckDeleteQueue(c.ctx, c.user, c.queue(), o), c.badQuery); err != nil {
		return err
	}
	return c.done(a.Engine.DeleteQueue(c.ctx, c.queue(), o))
}

func (a *API) putSelector(c *call) error {
	var settings selector.Config
	if err := readJSON(c, &settings); err != nil {
		return err
	}
	name := c.r.PathValue("name")
	if settings.Name != "" && settings.Name != name {
		return queue.ErrInvalid.Withf("the path names the selector %.60q and the body %.60q: leave the name out of the body", name, settings.Name)
	}
	settings.Name = name
	if err := a.Guard.CheckDeclareSelector(c.ctx, c.user, settings); err != nil {
		return err
	}
	return reply(c, http.StatusOK, settings, a.Engine.DeclareSelector(c.ctx, settings))
}

func (a *API) getSelector(c *call) error {
	settings, err := a.Guard.Selector(c.ctx, c.user, c.r.PathValue("name"))
	return reply(c, http.StatusOK, settings, err)
}

// onSelector admits a user who may change the selector, and answers 204 if h succeeds.
func (a *API) onSelector(h func(c *call, name string) error) func(*call) error {
	return func(c *call) error {
		name := c.r.PathValue("name")
		if err := a.Guard.CheckSelector(c.ctx, c.user, name); err != nil {
			return err
		}
		return c.done(h(c, name))
	}
}

func (a *API) deleteSelector(c *call, name string) error { return a.Engine.DeleteSelector(c.ctx, name) }

func (a *API) setSelectorCredit(c *call, name string) error {
	window, err := c.credit()
	if err != nil {
		return err
	}
	return a.Engine.SetCredit(c.ctx, name, window)
}

func (a *API) setPaused(paused bool) func(*call, string) error {
	return func(c *call, name string) error { return a.Engine.SetPaused(c.ctx, name, paused) }
}

func (a *API) deleteProducer(c *call) error {
	name := c.r.PathValue("name")
	if err := a.Guard.CheckDeleteProducer(c.ctx, c.user, name); err != nil {
		return err
	}
	return c.done(a.Engine.DeleteProducer(c.ctx, name))
}

func (a *API) apply(c *call) error {
	o := graph.ApplyOptions{DryRun: parameter(c, "dry_run", units.ParseBool)}
	if err := cmp.Or(c.user.CheckAdmin(), c.badQuery); err != nil {
		return err
	}
	file, err := c.body(config.MaxFileBytes, "check that it is a graph file")
	if err != nil {
		return err
	}
	d, err := config.ParseRemote("body", file)
	if err != nil {
		return err
	}
	changes, err := a.Apply(c.ctx, d, o)
	return reply(c, http.StatusOK, changes, err)
}
