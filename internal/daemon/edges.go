package daemon

import (
	"context"
	"log/slog"
	"net/http"

	"github.com/nats-io/nats.go"

	"github.com/queuegraph/qengine/engine"
	"github.com/queuegraph/qengine/internal/access"
	"github.com/queuegraph/qengine/internal/config"
)

// An edgeSet runs the edges that one section of the graph file declares, on one
// open engine. Check, Reconcile and Stop are called one at a time; Ready at any time.
type edgeSet interface {
	// Check reports why the annex cannot be run, such as a secret that is not
	// set. It is called before the annex is stored, and changes nothing.
	Check(a config.Annex) error
	// Reconcile makes what runs match the annex, at the start and after every
	// apply. It does not wait for a peer. ctx bounds the call, not the edges.
	Reconcile(ctx context.Context, a config.Annex) error
	// Ready returns why an inbound edge is not yet taking messages, or nil.
	Ready() error
	// Stop drains and detaches every edge, and keeps their durable state. The engine is still open, unless it failed.
	Stop(ctx context.Context)
}

// A mounter is an edgeSet that also serves HTTP paths.
type mounter interface {
	// Mount returns the handler of a path and the queue that it feeds, or nil. It
	// may be called at any time. The handler is reached only by a user who may
	// publish to that queue, and finds them with [access.UserOf].
	Mount(path string) (handler http.Handler, queue string)
}

// edgeSets makes the set of each section.
func edgeSets(env edgeEnv) []edgeSet {
	return []edgeSet{
		newWSRMEdges(env),
		newBridges(env),
	}
}

// edgeEnv is what the daemon gives an edgeSet.
type edgeEnv struct {
	Engine *engine.Engine
	Logger *slog.Logger
	// Name is the engine's: the first token of its API subjects.
	Name  string
	Guard *access.Guard
	// Users is current at every moment.
	Users *access.Policy
	// Embedded is true when the NATS server is the daemon's own, which has no JetStream.
	Embedded bool
	// ConnectNATS opens a connection for one bridge to the daemon's NATS system.
	// It reconnects for ever, and the caller closes it. options come last, so they win.
	ConnectNATS func(route natsRoute, options ...nats.Option) (*nats.Conn, error)
}

// A natsRoute says what a bridge's connection is for. On the embedded server
// with users it decides who is at the other end: those who may publish to the
// queue of an inbound bridge, or consume that of an outbound one.
type natsRoute struct {
	Inbound bool
	Queue   string
	// Subject is what the bridge subscribes to, or a pattern that covers all that it publishes to.
	Subject string
}
