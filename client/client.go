// Package client uses an engine in another process, over NATS. It has the
// methods, types and errors of package engine, and links neither a store nor a server.
//
// Every method is safe for concurrent use. Unless its comment says otherwise, one
// that takes a context blocks until the engine has answered and what it did is
// synced to disk. It copies what it is given, and the caller owns the result. A
// call whose context ends first may still take effect.
//
// A client outlasts cut connections and restarts of the engine. Calls wait for
// up to [Options.RetryTimeout], publishes keep their order and are stored once,
// and consumers carry on. A call that cannot safely be made twice, and was
// under way when the engine stopped, returns [ErrUnavailable] and says so.
package client

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/queuegraph/qengine/internal/wire"
)

// DefaultURL is where a daemon listens unless it is told otherwise.
const DefaultURL = "nats://127.0.0.1:4222"

const (
	defaultRetryTimeout = 30 * time.Second
	connectTimeout      = 5 * time.Second
	closeTimeout        = 5 * time.Second
	// writeTimeout frees the connection, which a write locks, from a server that has stopped reading.
	writeTimeout = 3 * time.Second
)

// Options configures a client. The zero value suits a daemon with default settings.
type Options struct {
	// Name is the engine's name on the NATS system: "qengine" by default.
	Name string
	// Token names the user, on an engine that has users. Connect also offers it
	// to the NATS server, unless the URL or NATS holds other credentials.
	Token string
	// NATS is for Connect: credentials, TLS and the like.
	NATS []nats.Option
	// RetryTimeout is how long the engine may be out of reach before calls
	// return ErrUnavailable, 30 s by default. Consumers wait for it regardless.
	// Above a minute, keep it below the dedupe window of the queues that are
	// published to, or a publish that is sent again may be stored twice.
	RetryTimeout time.Duration
	// Logger is told when the engine goes out of reach and comes back. Without one it is silent.
	Logger *slog.Logger
}

// A Client is a remote engine. It is safe for concurrent use, and one is enough for a process.
type Client struct {
	options  Options
	nc       *nats.Conn
	ownsConn bool
	inbox    string
	replies  *nats.Subscription
	info     atomic.Pointer[wire.Info]

	greetings chan *nats.Msg // answers to requests for a session
	suspect   chan struct{}  // tells the supervisor that the engine may be gone
	life      context.Context
	endLife   context.CancelFunc
	watching  sync.WaitGroup
	closing   sync.Once

	mu     sync.Mutex
	stream *wire.Stream
	// outage is nil while the engine answers.
	outage *outage
	// refusal is what new calls get, once the client is closed or an outage has lasted too long.
	refusal   error
	err       error
	lastID    uint64 // of calls and edges
	calls     map[uint64]*call
	consumers map[uint64]*consumer
	producers map[uint64]*producer
	lanes     map[string]*lane
	load      load
	spare     []wire.Writer
	// repeatWindow is how long after its last word an engine's successor still knows what is sent again.
	repeatWindow time.Duration
}

// ID returns the engine's id, which is fixed for the life of its store.
func (c *Client) ID() string { return c.info.Load().EngineID }

// Version returns the engine's version.
func (c *Client) Version() string { return c.info.Load().Version }

// MaxBodyBytes returns the engine's limit on bodies.
func (c *Client) MaxBodyBytes() int { return c.info.Load().MaxBodyBytes }

func (c *Client) where() string {
	return fmt.Sprintf("engine %q on NATS at %s", c.options.Name, withoutSecrets(cmp.Or(c.nc.ConnectedUrl(), strings.Join(c.nc.Servers(), ","))))
}
