package httpapi

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/queuegraph/qengine/internal/access"
	"github.com/queuegraph/qengine/queue"
)

const (
	maxHeaderBytes  = 64 << 10
	idleTimeout     = 2 * time.Minute
	defaultPatience = 10 * time.Second
	// leastBodyRate is the average, in bytes a second, below which a sender counts as stalled.
	leastBodyRate = 256
)

// ServerOptions configures a Server.
type ServerOptions struct {
	TLS            *tls.Config // nil for none
	MaxConnections int
	Users          *access.Policy
	// AllowHosts are names under which the server answers while there are no
	// users, beside localhost and IP addresses. With AllowBareHosts so is any name without a dot.
	AllowHosts     []string
	AllowBareHosts bool
	// Patience is how long a client may take over its headers, and may stall in
	// sending a body or in reading. The default is 10 s.
	Patience time.Duration
	Logger   *slog.Logger
}

// A Backend answers the requests that a Server admits.
type Backend interface {
	http.Handler
	// Ready returns why /readyz should say no, or nil.
	Ready() error
}

// A Server is the HTTP listener. It bounds connections and slow clients, keeps
// web pages out, and answers /healthz and /readyz. It outlives any one Backend.
type Server struct {
	options ServerOptions
	server  *http.Server
	backend atomic.Pointer[Backend]
	origins *http.CrossOriginProtection
	failed  chan error
}

type connKey struct{}

// Serve starts serving on l, which it then owns. Until there is a Backend, calls get 503.
func Serve(l net.Listener, o ServerOptions) *Server {
	o.Patience = cmp.Or(o.Patience, defaultPatience)
	s := &Server{options: o, origins: http.NewCrossOriginProtection(), failed: make(chan error, 1)}
	s.server = &http.Server{
		Handler:           http.HandlerFunc(s.serve),
		ReadHeaderTimeout: o.Patience,
		IdleTimeout:       idleTimeout,
		MaxHeaderBytes:    maxHeaderBytes,
		ErrorLog:          slog.NewLogLogger(o.Logger.Handler(), slog.LevelWarn),
		ConnContext:       func(ctx context.Context, c net.Conn) context.Context { return context.WithValue(ctx, connKey{}, c) },
	}
	go func() {
		err := s.server.Serve(&listener{Listener: l, tls: o.TLS, most: int64(o.MaxConnections), patience: o.Patience})
		if !errors.Is(err, http.ErrServerClosed) {
			s.failed <- err
		}
	}()
	return s
}

// SetBackend changes who answers from now on. nil means nobody.
func (s *Server) SetBackend(b Backend) { s.backend.Store(&b) }

// Failed yields an error if the listener breaks.
func (s *Server) Failed() <-chan error { return s.failed }

// Shutdown stops listening, waits for running requests until ctx ends, and then cuts them off.
func (s *Server) Shutdown(ctx context.Context) {
	if s.server.Shutdown(ctx) != nil {
		_ = s.server.Close()
	}
}

func (s *Server) serve(w http.ResponseWriter, r *http.Request) {
	c := r.Context().Value(connKey{}).(*conn)
	defer c.spellings.take()
	if secured, ok := c.Conn.(*tls.Conn); ok {
		r.TLS = new(secured.ConnectionState())
	}
	if r.ContentLength != 0 {
		r = withPacedBody(r, c, s.options.Patience)
	}
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("Cache-Control", "no-store")

	var backend Backend
	if current := s.backend.Load(); current != nil {
		backend = *current
	}
	var err error
	switch path := r.URL.Path; {
	case c.surplus:
		w.Header().Set("Connection", "close")
		err = queue.ErrUnavailable.Withf("the limit of %d HTTP connections is reached: reuse connections, or raise --max-connections", s.options.MaxConnections)
	case path == "/healthz":
		writeText(w, "alive\n")
	case backend == nil:
		err = queue.ErrUnavailable.Withf("the engine is starting or stopping: try again shortly")
	case path == "/readyz":
		if err = s.ready(r, backend); err == nil {
			writeText(w, "ready\n")
		}
	default:
		if err = cmp.Or(s.checkHost(r), s.checkOrigin(r)); err == nil {
			backend.ServeHTTP(w, r)
		}
	}
	if err != nil {
		writeError(w, err)
	}
}

// ready gives the reason, which names queues and subjects, only to an admin.
func (s *Server) ready(r *http.Request, b Backend) error {
	reason := b.Ready()
	if reason == nil {
		return nil
	}
	if u, err := authenticate(s.options.Users, r); err != nil || !u.IsAdmin() || s.checkHost(r) != nil {
		return queue.ErrUnavailable.Withf("not ready: ask with an admin's token for the reason")
	}
	return queue.ErrUnavailable.Withf("not ready: %v", reason)
}

// checkHost stops a page whose own name has been pointed at this machine. With users it has no token.
func (s *Server) checkHost(r *http.Request) error {
	host, _, err := net.SplitHostPort(r.Host)
	if err != nil {
		host = strings.Trim(r.Host, "[]")
	}
	host = strings.ToLower(host)
	_, notIP := netip.ParseAddr(host)
	if s.options.Users.Enforced() || notIP == nil || host == "" || host == "localhost" || strings.HasSuffix(host, ".localhost") ||
		s.options.AllowBareHosts && !strings.Contains(host, ".") ||
		slices.ContainsFunc(s.options.AllowHosts, func(allowed string) bool { return strings.EqualFold(allowed, host) }) {
		return nil
	}
	return queue.ErrForbidden.Withf("an engine without users does not answer to the name %.100q: use localhost or an IP address, add users, or start it with --allow-host", host)
}

// checkOrigin stops pages of other origins, apart from a link to something outside the API.
func (s *Server) checkOrigin(r *http.Request) error {
	if strings.HasPrefix(r.URL.Path, "/v1/") || r.Header.Get("Sec-Fetch-Mode") != "navigate" {
		// The check passes every GET, but fetching deliveries takes them.
		r = &http.Request{Method: http.MethodPost, URL: r.URL, Host: r.Host, Header: r.Header}
	}
	if s.origins.Check(r) != nil {
		return queue.ErrForbidden.Withf("a web page of another origin may not call this engine: call it from your server instead")
	}
	return nil
}

// A pacedBody gives up on a sender that stalls or trickles, however long an honest one takes.
type pacedBody struct {
	io.ReadCloser
	conn     net.Conn
	patience time.Duration
	due      time.Time // for the next byte, at the least rate
	ended    bool
}

// withPacedBody leaves r itself alone, since net/http looks at the type of its body.
func withPacedBody(r *http.Request, c net.Conn, patience time.Duration) *http.Request {
	body := &pacedBody{ReadCloser: r.Body, conn: c, patience: patience, due: time.Now().Add(patience)}
	_ = c.SetReadDeadline(body.due) // also bounds the discarding of a body that is never read
	paced := *r
	paced.Body = body
	return &paced
}

func (b *pacedBody) Read(p []byte) (int, error) {
	if !b.ended { // after the end, a deadline would cancel a request that is waiting
		_ = b.conn.SetReadDeadline(time.Now().Add(min(b.patience, time.Until(b.due))))
	}
	n, err := b.ReadCloser.Read(p)
	b.due = b.due.Add(time.Duration(n) * time.Second / leastBodyRate)
	b.ended = b.ended || err != nil
	return n, err
}
