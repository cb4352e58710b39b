// Package client uses an engine in another process, over NATS. It has the
// methods, types and errors of package engine, and links neither a store nor a server.
//
// A client outlasts cut connections and restarts of the engine. Calls wait for
// up to [Options.RetryTimeout], publishes keep their order and are stored once,
// and consumers carry on. A call that cannot safely be made twice, and was
// under way when the engine stopped, returns [ErrUnavailable] and says so.
package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/url"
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
	// Logger is told when the engine goes out of reach and comes back. Nil is silent.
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

// Connect connects to the NATS server at url, DefaultURL if empty, and to the
// engine there. Several URLs may be joined by commas. It fails at once if
// either is missing, except that it gives a cluster 5 s to elect a leader.
func Connect(ctx context.Context, url string, options Options) (*Client, error) {
	url = cmp.Or(url, DefaultURL)
	settings := append([]nats.Option{
		nats.Name("qengine client"), nats.MaxReconnects(-1), nats.IgnoreAuthErrorAbort(),
		nats.ReconnectWait(100 * time.Millisecond), nats.ReconnectJitter(100*time.Millisecond, time.Second),
		nats.PingInterval(5 * time.Second), nats.MaxPingsOutstanding(3),
		nats.FlusherTimeout(writeTimeout), nats.ReconnectOnFlusherError(),
		nats.ErrorHandler(func(*nats.Conn, *nats.Subscription, error) {}), // the default prints
	}, options.NATS...)
	settings = append(settings, func(o *nats.Options) error {
		if o.Token == "" && o.TokenHandler == nil && o.User == "" && o.UserInfo == nil && o.UserJWT == nil && o.Nkey == "" {
			o.Token = options.Token
		}
		return nil
	})
	nc, err := dial(ctx, url, settings)
	if err != nil {
		return nil, err
	}
	c, err := start(ctx, nc, options, true)
	if err != nil {
		nc.Close()
	}
	return c, err
}

func dial(ctx context.Context, url string, settings []nats.Option) (*nats.Conn, error) {
	var nc *nats.Conn
	dialed := make(chan error)
	go func() {
		var err error
		nc, err = nats.Connect(url, settings...)
		select {
		case dialed <- err:
		case <-ctx.Done():
			if err == nil {
				nc.Close()
			}
		}
	}()
	var err error
	select {
	case err = <-dialed:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	where := withoutSecrets(url)
	switch {
	case err == nil:
		return nc, nil
	case isMalformedURL(err): // its text would repeat the URL's secrets
		return nil, ErrInvalid.Withf("%q is not a NATS URL: write it like %s", where, DefaultURL)
	case isDeniedLogin(err):
		return nil, ErrUnauthorized.Withf("the NATS server at %s refused the credentials: give a valid token, or the credentials that the server asks for", where)
	}
	return nil, ErrUnavailable.Withf("cannot connect to NATS at %s (%v): start an engine with qengine serve, or check the URL", where, err)
}

func isMalformedURL(err error) bool { return errors.As(err, new(*url.Error)) }

func isDeniedLogin(err error) bool {
	return errors.Is(err, nats.ErrAuthorization) || errors.Is(err, nats.ErrAuthExpired) || errors.Is(err, nats.ErrAuthRevoked)
}

// withoutSecrets removes the user, password or token from each URL.
func withoutSecrets(urls string) string {
	parts := strings.Split(urls, ",")
	for i, part := range parts {
		if at := strings.LastIndexByte(part, '@'); at >= 0 {
			scheme, _, found := strings.Cut(part[:at], "://")
			if parts[i] = part[at+1:]; found {
				parts[i] = scheme + "://" + parts[i]
			}
		}
	}
	return strings.Join(parts, ",")
}

// New is Connect on the caller's connection, which it neither changes nor
// closes. The client outlasts a restart only if the connection reconnects.
func New(ctx context.Context, nc *nats.Conn, options Options) (*Client, error) {
	if nc == nil {
		return nil, ErrInvalid.Withf("the NATS connection is nil: pass one, or use Connect")
	}
	return start(ctx, nc, options, false)
}

func start(ctx context.Context, nc *nats.Conn, options Options, ownsConn bool) (*Client, error) {
	options.Name = cmp.Or(options.Name, wire.DefaultName)
	options.RetryTimeout = cmp.Or(options.RetryTimeout, defaultRetryTimeout)
	if options.Logger == nil {
		options.Logger = slog.New(slog.DiscardHandler)
	}
	if err := wire.CheckEngineName(options.Name); err != nil {
		return nil, err
	}
	c := &Client{
		options: options, nc: nc, ownsConn: ownsConn, inbox: nc.NewInbox(), repeatWindow: max(options.RetryTimeout, time.Minute),
		greetings: make(chan *nats.Msg, 8), suspect: make(chan struct{}, 1),
		calls: map[uint64]*call{}, consumers: map[uint64]*consumer{}, producers: map[uint64]*producer{}, lanes: map[string]*lane{},
	}
	var err error
	if c.replies, err = nc.Subscribe(c.inbox+".*", c.receive); err != nil {
		return nil, ErrUnavailable.Withf("cannot subscribe on the NATS connection: %v", err)
	}
	c.life, c.endLife = context.WithCancel(context.Background())
	if err := c.meet(ctx); err != nil {
		c.end(err)
		return nil, cmp.Or(ctx.Err(), err)
	}
	c.watching.Go(c.supervise)
	return c, nil
}

// ID returns the engine's id, which is fixed for the life of its store.
func (c *Client) ID() string { return c.info.Load().EngineID }

// Version returns the engine's version.
func (c *Client) Version() string { return c.info.Load().Version }

// MaxBodyBytes returns the engine's limit on bodies.
func (c *Client) MaxBodyBytes() int { return c.info.Load().MaxBodyBytes }

// Done is closed once the client is closed, or its NATS connection has closed for good.
func (c *Client) Done() <-chan struct{} { return c.life.Done() }

// Err returns why Done is closed, or nil.
func (c *Client) Err() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.err
}

// Close gives up the publishes that wait for room or credit, closes the
// client's consumers and producers, and returns once the engine has answered
// every call. If that takes over 5 s, or the engine is out of reach, the rest
// get ErrClosed and Close says how many they were. The engine runs on.
func (c *Client) Close() (err error) {
	c.closing.Do(func() {
		c.awaitCalls(c.beginClose())
		if lost := c.end(errClosed()); lost > 0 {
			err = ErrUnavailable.Withf("the client was closed with %d calls unanswered, which may or may not have taken effect", lost)
		}
		c.watching.Wait()
	})
	return err
}

func errClosed() error { return ErrClosed.Withf("the client is closed") }

// beginClose returns the calls to wait for.
func (c *Client) beginClose() (calls []*call) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, l := range c.lanes {
		c.seal(l)
	}
	for _, k := range c.calls {
		if k.waits {
			c.giveUp(k, errClosed())
		}
	}
	for _, con := range c.consumers {
		con.inbox.End(errClosed())
		con.beginClose(false)
	}
	for _, p := range c.producers {
		p.beginClose(false)
	}
	c.refusal = errClosed()
	c.load.announce()
	if c.outage == nil {
		for _, k := range c.calls {
			calls = append(calls, k)
		}
	}
	return calls
}

func (c *Client) awaitCalls(calls []*call) {
	deadline := time.NewTimer(closeTimeout)
	defer deadline.Stop()
	for _, k := range calls {
		select {
		case <-k.done:
		case <-deadline.C:
			return
		}
	}
}

// end fails all that is left, and returns how many calls that was.
func (c *Client) end(err error) (lost int) {
	c.mu.Lock()
	if c.err != nil {
		c.mu.Unlock()
		return 0
	}
	c.err = err
	lost = c.failCalls(err)
	for _, con := range c.consumers {
		con.end(err)
	}
	for _, p := range c.producers {
		p.end(err)
	}
	stream := c.stream
	c.mu.Unlock()
	c.endLife()
	if stream != nil {
		select {
		case <-stream.Close():
		case <-time.After(time.Second): // the connection is stuck
		}
	}
	_ = c.replies.Unsubscribe() // it fails only if the connection is closed
	if c.ownsConn {
		c.nc.Close()
	}
	return lost
}

func (c *Client) where() string {
	return fmt.Sprintf("engine %q on NATS at %s", c.options.Name, withoutSecrets(cmp.Or(c.nc.ConnectedUrl(), strings.Join(c.nc.Servers(), ","))))
}
