package cluster

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"sync"
	"time"

	"golang.org/x/time/rate"
)

// protocol is the version of all that nodes say to each other.
const protocol = 1

const (
	handshakeTimeout = 5 * time.Second
	// maxHandshakes bounds the connections that have not yet said who they are. More wait in the listener's backlog.
	maxHandshakes = 256
	maxLineBytes  = 4 << 10
)

// A channel is what a connection between two nodes carries.
type channel string

const (
	channelRaft    channel = "raft"
	channelReport  channel = "report" // the only one open to a node of no cluster, or of another
	channelControl channel = "control"
	channelCalls   channel = "calls"
	channelRoute   channel = "route"
)

// A greeting is the first line of a connection, and a welcome is the line in answer.
type greeting struct {
	Protocol int     `json:"qengine_cluster"`
	Channel  channel `json:"channel"`
	Cluster  string  `json:"cluster,omitempty"`
	From     string  `json:"from"`
	To       string  `json:"to,omitempty"`
}

type welcome struct {
	Refusal string `json:"refusal,omitempty"`
}

// A link is a connection from the node with the given id.
type link struct {
	net.Conn
	from string
}

// A gate makes a node's connections and admits those of others, each to the inlet of its channel.
type gate struct {
	credentials credentials
	self        func() identity
	logger      *slog.Logger
	refusals    *rate.Limiter
	inlets      map[channel]*inlet
	handshakes  chan struct{}
}

func newGate(o Options, self func() identity) *gate {
	g := &gate{
		credentials: credentials{certFile: o.Cert, keyFile: o.Key, caFile: o.CA}, self: self, logger: o.Logger,
		refusals: rate.NewLimiter(rate.Every(10*time.Second), 3), inlets: map[channel]*inlet{}, handshakes: make(chan struct{}, maxHandshakes),
	}
	for _, c := range []channel{channelRaft, channelReport, channelControl, channelCalls, channelRoute} {
		g.inlets[c] = &inlet{name: string(c), links: make(chan link), closed: make(chan struct{})}
	}
	return g
}

// serve admits the connections of l until ctx ends, and then closes it.
func (g *gate) serve(ctx context.Context, l net.Listener) {
	context.AfterFunc(ctx, func() { _ = l.Close() })
	var admitting sync.WaitGroup
	defer admitting.Wait()
	for {
		raw, err := l.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil { // out of files, most likely
			pause(ctx, tick)
			continue
		}
		g.handshakes <- struct{}{}
		admitting.Go(func() {
			defer func() { <-g.handshakes }()
			if err := g.admit(ctx, raw); err != nil {
				_ = raw.Close()
				if ctx.Err() == nil && !errors.Is(err, io.EOF) && !errors.Is(err, errNotYet) && g.refusals.Allow() {
					g.logger.Warn("refused a connection to the cluster port", "from", raw.RemoteAddr().String(), "reason", err)
				}
			}
		})
	}
}

var errNotYet = errors.New("this node is still starting")

func (g *gate) admit(ctx context.Context, conn net.Conn) error {
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	raw := conn
	keep := context.AfterFunc(ctx, func() { _ = raw.Close() })
	if config := g.credentials.current.Load(); config != nil {
		conn = tls.Server(conn, config)
	}
	var hello greeting
	if err := readLine(conn, &hello); err != nil {
		if plain, ok := errors.AsType[tls.RecordHeaderError](err); ok && plain.Conn != nil {
			_ = writeLine(plain.Conn, welcome{"it uses mutual TLS: give --cluster-cert, --cluster-key and --cluster-ca"})
		}
		return err
	}
	if err := g.check(hello); err != nil {
		_ = writeLine(conn, welcome{err.Error()}) // the refusal stands whether or not it is heard
		return err
	}
	if err := writeLine(conn, welcome{}); err != nil || !keep() {
		return errors.Join(err, ctx.Err())
	}
	in := g.inlets[hello.Channel]
	select {
	case in.links <- link{conn, hello.From}:
		return nil
	case <-in.closed:
	case <-ctx.Done():
	}
	return errNotYet
}

func (g *gate) check(hello greeting) error {
	switch self := g.self(); {
	case hello.Protocol != protocol:
		return fmt.Errorf("it speaks cluster protocol %d, and the caller %d: upgrade the older qengine", protocol, hello.Protocol)
	case g.inlets[hello.Channel] == nil:
		return fmt.Errorf("it has no channel %.20q", hello.Channel)
	case hello.Channel == channelReport:
		return nil
	case self.Cluster == "":
		return errNotYet
	case hello.Cluster != self.Cluster:
		return errors.New("it is of another cluster than the caller")
	case hello.To != self.ID:
		return fmt.Errorf("%w, in the place of the one that was called", errNotYet)
	}
	return nil
}

// dial connects to the member to, or for a report to whoever is at its address.
func (g *gate) dial(ctx context.Context, to member, c channel) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	raw, err := new(net.Dialer).DialContext(ctx, "tcp", to.Address)
	if err != nil {
		return nil, err
	}
	keep, conn := context.AfterFunc(ctx, func() { _ = raw.Close() }), raw
	if config := g.credentials.current.Load(); config != nil {
		config = config.Clone()
		config.ServerName, _, _ = net.SplitHostPort(to.Address)
		conn = tls.Client(raw, config)
	}
	self := g.self()
	var answer welcome
	if err = writeLine(conn, greeting{Protocol: protocol, Channel: c, Cluster: self.Cluster, From: self.ID, To: to.ID}); err == nil {
		err = readLine(conn, &answer)
	}
	switch {
	case !keep():
		err = ctx.Err()
	case answer.Refusal != "":
		err = fmt.Errorf("the node there refuses: %s", answer.Refusal)
	}
	if err != nil {
		_ = raw.Close()
		return nil, err
	}
	return conn, nil
}

func writeLine[T any](conn net.Conn, v T) error { return json.NewEncoder(conn).Encode(v) }

// readLine reads a byte at a time, since what follows the line belongs to another reader.
func readLine[T any](conn net.Conn, v *T) error {
	errForeign := errors.New("the other end is not a qengine node's cluster port, or only one of the two uses TLS")
	line := make([]byte, maxLineBytes)
	for n := range line {
		if _, err := io.ReadFull(conn, line[n:n+1]); err != nil {
			return err
		}
		if line[0] != '{' || line[n] == '\n' && json.Unmarshal(line[:n], v) != nil {
			break
		}
		if line[n] == '\n' {
			return nil
		}
	}
	return errForeign
}

// An inlet is the listener of one channel.
type inlet struct {
	name    string
	links   chan link
	closed  chan struct{}
	closing sync.Once
}

func (in *inlet) Accept() (net.Conn, error) {
	select {
	case l := <-in.links:
		return l, nil
	case <-in.closed:
		return nil, net.ErrClosed
	}
}

func (in *inlet) Close() error {
	in.closing.Do(func() { close(in.closed) })
	return nil
}

func (in *inlet) Addr() net.Addr { return namedAddress(in.name) }

type namedAddress string

func (namedAddress) Network() string  { return "qengine" }
func (a namedAddress) String() string { return string(a) }

// pause reports false if ctx ends first.
func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}
