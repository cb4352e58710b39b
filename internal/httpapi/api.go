// Package httpapi serves an engine over HTTP. A [Server] is the listener and
// its defences, and an [API] answers the calls of one open engine.
package httpapi

import (
	"context"
	"net/http"
	"strings"
	"sync/atomic"

	"github.com/queuegraph/qengine/engine"
	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/access"
	"github.com/queuegraph/qengine/internal/console"
	"github.com/queuegraph/qengine/internal/wire"
	"github.com/queuegraph/qengine/queue"
)

// Options is what an API works with. Every field is needed.
type Options struct {
	Engine    *engine.Engine
	Users     *access.Policy
	Guard     *access.Guard
	Consumers *wire.Registry
	// Apply stands in for the engine's, so that the daemon can act on the Annex.
	Apply func(ctx context.Context, d graph.Definition, o graph.ApplyOptions) (graph.Changes, error)
	// Mount returns the handler of a path outside the API and the queue that it
	// feeds, if any, or nil. Only a user who may publish to that queue reaches it.
	Mount func(path string) (handler http.Handler, queue string)
}

// An API answers the HTTP calls of one open engine.
type API struct {
	Options
	mux      *http.ServeMux
	draining context.Context
	drain    context.CancelFunc
	// bodyBytes counts the request bodies held in memory, beyond the free part of each.
	bodyBytes atomic.Int64
	console   *console.Console
}

// New returns the API of an engine.
func New(o Options) *API {
	a := &API{Options: o, mux: http.NewServeMux(), console: console.New()}
	a.draining, a.drain = context.WithCancel(context.Background())

	a.handle("POST /v1/queues/{queue}/messages", a.publish, "wait", "until")
	a.handle("POST /v1/queues/{queue}/batch", a.publishBatch, "wait", "until")
	a.handle("GET /v1/queues/{queue}/messages", a.peek(false), "count", "from", "id", "match", "filter", "lent")
	a.handle("GET /v1/queues/{queue}/history", a.peek(true), "count", "from", "id", "match", "filter", "since")
	a.handle("POST /v1/queues/{queue}/redrive", a.redrive)
	a.handle("GET /v1/queues/{queue}/why", a.why, "id")

	a.handle("POST /v1/queues/{queue}/consumers", a.attach)
	a.handle("GET /v1/consumers/{id}", a.onConsumer(describeConsumer))
	a.handle("DELETE /v1/consumers/{id}", a.onConsumer(closeConsumer), "forget")
	a.handle("GET /v1/consumers/{id}/deliveries", a.onConsumer(a.deliveries), "wait", "count")
	a.handle("POST /v1/consumers/{id}/credit", a.onConsumer(setConsumerCredit))
	for _, verb := range []string{wire.VerbAck, wire.VerbRelease, wire.VerbReturn, wire.VerbReject, wire.VerbExtend, wire.VerbForward} {
		a.handle("POST /v1/consumers/{id}/"+verb, a.onConsumer(a.settle(verb)))
	}

	a.handle("PUT /v1/queues/{queue}", a.putQueue)
	a.handle("GET /v1/queues/{queue}", a.getQueue)
	a.handle("DELETE /v1/queues/{queue}", a.deleteQueue, "move_to", "discard")
	a.handle("PUT /v1/selectors/{name}", a.putSelector)
	a.handle("GET /v1/selectors/{name}", a.getSelector)
	a.handle("DELETE /v1/selectors/{name}", a.onSelector(a.deleteSelector))
	a.handle("POST /v1/selectors/{name}/credit", a.onSelector(a.setSelectorCredit))
	a.handle("POST /v1/selectors/{name}/pause", a.onSelector(a.setPaused(true)))
	a.handle("POST /v1/selectors/{name}/resume", a.onSelector(a.setPaused(false)))
	a.handle("DELETE /v1/producers/{name}", a.deleteProducer)

	a.handle("GET /v1/stats", a.stats)
	a.handle("GET /v1/audit", a.audit)
	a.handle("GET /v1/graph", a.graph)
	a.handle("POST /v1/apply", a.apply, "dry_run")

	watchers, drawers := make(turns, mostWatchers), make(turns, mostDrawers)
	a.handle("GET /metrics", watchers.take(a.metrics))
	a.handle("GET /v1/console", watchers.take(a.consoleView), "queue", "focus", "search")
	a.handle("GET /v1/console/drawing", drawers.take(a.consoleDrawing), "queue", "focus")
	return a
}

// Drain ends the calls that are waiting, and makes later ones not wait.
func (a *API) Drain() { a.drain() }

// handle routes a pattern to h, which writes its own answer unless it returns an error.
func (a *API) handle(pattern string, h func(*call) error, parameters ...string) {
	a.mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
		c := &call{api: a, w: w, r: r, ctx: r.Context(), user: access.UserOf(r.Context())}
		defer c.releaseBody()
		err := c.parseQuery(parameters)
		if err == nil {
			err = h(c)
		}
		if err != nil {
			writeError(w, err)
		}
	})
}

func authenticate(users *access.Policy, r *http.Request) (*access.User, error) {
	return users.Authenticate(access.BearerToken(r.Header.Get("Authorization")))
}

// ServeHTTP checks the token, and then answers the call.
func (a *API) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if handler, feeds := a.Mount(r.URL.Path); handler != nil {
		a.serveMounted(w, r, handler, feeds)
		return
	}
	user, err := authenticate(a.Users, r)
	if serveConsole(w, r, err == nil) {
		return
	}
	if err != nil {
		writeError(w, err)
		return
	}
	r = r.WithContext(access.WithUser(r.Context(), user))
	if _, pattern := a.mux.Handler(r); pattern != "" {
		a.mux.ServeHTTP(w, r)
		return
	}
	a.refuseUnknown(w, r)
}

// refuseUnknown answers in the API's own form of error, which ServeMux cannot.
func (a *API) refuseUnknown(w http.ResponseWriter, r *http.Request) {
	var allowed []string
	for _, method := range []string{http.MethodGet, http.MethodPost, http.MethodPut, http.MethodDelete} {
		if _, pattern := a.mux.Handler(&http.Request{Method: method, URL: r.URL, Host: r.Host}); pattern != "" {
			allowed = append(allowed, method)
		}
	}
	if len(allowed) > 0 {
		refuseMethod(w, r, allowed...)
		return
	}
	notFound := &queue.Error{Code: "not_found"}
	writeRefusal(w, http.StatusNotFound, notFound.Withf("there is nothing at %.200q: the API starts at /v1/, as in GET /v1/stats", r.URL.Path))
}

func refuseMethod(w http.ResponseWriter, r *http.Request, allowed ...string) {
	w.Header().Set("Allow", strings.Join(allowed, ", "))
	wrongMethod := &queue.Error{Code: "method_not_allowed"}
	writeRefusal(w, http.StatusMethodNotAllowed, wrongMethod.Withf("%.200q does not take %.20s: use %s", r.URL.Path, r.Method, strings.Join(allowed, " or ")))
}
