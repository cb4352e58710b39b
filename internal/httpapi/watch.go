package httpapi

import (
	"context"
	"errors"
	"net/http"
	"strings"

	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/config"
	"github.com/queuegraph/qengine/internal/console"
	"github.com/queuegraph/qengine/internal/metrics"
	"github.com/queuegraph/qengine/internal/render"
	"github.com/queuegraph/qengine/internal/units"
	"github.com/queuegraph/qengine/queue"
)

// These bound the answers that are being made or sent, since each holds a copy
// of the stats. Drawings count apart, so that a long layout holds up no scrape or view.
const mostWatchers, mostDrawers = 8, 4

type turns chan struct{}

// take makes h wait its turn.
func (t turns) take(h func(*call) error) func(*call) error {
	return func(c *call) error {
		select {
		case t <- struct{}{}:
			defer func() { <-t }()
			return h(c)
		case <-c.ctx.Done():
			return c.ctx.Err()
		}
	}
}

func (a *API) metrics(c *call) error {
	stats, err := a.Guard.Stats(c.ctx, c.user)
	if err != nil {
		return err
	}
	return metrics.Serve(c.w, c.r, &stats)
}

func (a *API) consoleView(c *call) error {
	request, stats, peers, err := a.consoleSources(c)
	if err != nil {
		return err
	}
	return writeJSON(c.w, http.StatusOK, a.console.View(&stats, peers, request))
}

func (a *API) consoleDrawing(c *call) error {
	request, stats, peers, err := a.consoleSources(c)
	if err != nil {
		return err
	}
	ctx, stop := c.waiting()
	defer stop()
	drawing, err := a.console.Draw(ctx, &stats, peers, request)
	if errors.Is(err, context.Canceled) {
		return queue.ErrUnavailable.Withf("the engine is stopping: try again shortly")
	} else if err != nil {
		return err
	}
	return writeJSON(c.w, http.StatusOK, drawing)
}

// consoleSources reads what a page asks for, and what its user may see.
func (a *API) consoleSources(c *call) (r console.Request, stats graph.Stats, peers []render.Peer, err error) {
	r = console.Request{User: c.user, Queue: c.query.Get("queue"), Focus: parameter(c, "focus", units.ParseBool), Search: c.query.Get("search")}
	if c.badQuery != nil {
		return r, stats, nil, c.badQuery
	}
	declared, err := a.Guard.Graph(c.ctx, c.user)
	if err != nil {
		return r, stats, nil, err
	}
	annex, err := config.DecodeAnnex(declared.Annex)
	if err != nil {
		return r, stats, nil, err
	}
	stats, err = a.Guard.Stats(c.ctx, c.user)
	return r, stats, render.Peers(annex), err
}

// serveConsole answers a request for one of the console's files, and reports
// whether it was one. A browser cannot send a token for a page, so without a
// valid one the page comes with a 401, and asks for it.
func serveConsole(w http.ResponseWriter, r *http.Request, authenticated bool) bool {
	switch {
	case r.Method != http.MethodGet && r.Method != http.MethodHead:
		return false
	case r.URL.Path != "/":
		return console.ServeAsset(w, r.URL.Path)
	case authenticated:
		console.ServePage(w, http.StatusOK)
	case !strings.Contains(r.Header.Get("Accept"), "text/html"):
		return false
	default:
		w.Header().Set("WWW-Authenticate", `Bearer realm="qengine"`)
		console.ServePage(w, http.StatusUnauthorized)
	}
	return true
}
