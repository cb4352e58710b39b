// Package apitest runs an engine behind a real NATS server, for tests, and breaks either.
package apitest

import (
	"context"
	"net"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"

	"github.com/queuegraph/qengine/client"
	"github.com/queuegraph/qengine/engine"
	"github.com/queuegraph/qengine/internal/natsapi"
	"github.com/queuegraph/qengine/internal/wire"
)

// Patience bounds every wait of a test. Only a failing one lasts that long.
const Patience = 30 * time.Second

var quiet = nats.ErrorHandler(func(*nats.Conn, *nats.Subscription, error) {})

// Options are those of a rig's parts. The NATS server has its defaults, and so a max_payload of 1 MiB.
type Options struct {
	NATS   server.Options
	Engine engine.Options
	API    natsapi.Options
	// Conn is for the engine's connection.
	Conn []nats.Option
	// InProcess connects the engine as a daemon does to its own server, without TCP.
	InProcess bool
}

// A Rig is a NATS server with an engine that has joined it. It stops with its test.
type Rig struct {
	URL     string
	Server  *server.Server
	Engine  *engine.Engine
	Service *natsapi.Service

	t       testing.TB
	options Options
	dir     string
	conn    *nats.Conn
}

// Start starts a rig on a free port of the loopback interface.
func Start(t testing.TB, options Options) *Rig {
	t.Helper()
	r := StartNATS(t, options)
	r.StartEngine()
	return r
}

// StartNATS starts a rig without its engine.
func StartNATS(t testing.TB, options Options) *Rig {
	t.Helper()
	options.NATS.Host, options.NATS.Port, options.NATS.NoLog, options.NATS.NoSigs = "127.0.0.1", server.RANDOM_PORT, true, true
	options.NATS.AuthTimeout = Patience.Seconds()
	r := &Rig{t: t, options: options, dir: t.TempDir()}
	r.startServer()
	t.Cleanup(func() {
		r.StopEngine()
		r.Server.Shutdown()
		r.Server.WaitForShutdown()
	})
	r.URL, r.options.NATS.Port = r.Server.ClientURL(), r.Server.Addr().(*net.TCPAddr).Port
	return r
}

func (r *Rig) startServer() {
	r.t.Helper()
	var err error
	r.Server, err = server.NewServer(r.options.NATS.Clone())
	r.check(err)
	r.Server.Start()
	if !r.Server.ReadyForConnections(Patience) {
		r.t.Fatal("the NATS server did not start")
	}
}

func (r *Rig) check(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

// RestartNATS stops the NATS server and starts it on the same port. The engine runs on.
func (r *Rig) RestartNATS() {
	r.t.Helper()
	r.Server.Shutdown()
	r.Server.WaitForShutdown()
	r.startServer()
}

// StartEngine opens the engine on the rig's folder, and serves it.
func (r *Rig) StartEngine() {
	r.t.Helper()
	var err error
	r.Engine, err = engine.Open(r.dir, r.options.Engine)
	r.check(err)
	r.options.API.Consumers = wire.NewRegistry(r.Engine)
	r.StartService()
}

// StartService serves the engine that is open.
func (r *Rig) StartService() {
	r.t.Helper()
	var err error
	options := []nats.Option{nats.MaxReconnects(-1), nats.ReconnectWait(20 * time.Millisecond), nats.Timeout(Patience), quiet}
	if r.options.InProcess {
		options = append(options, nats.InProcessServer(r.Server))
	}
	r.conn, err = nats.Connect(r.URL, append(options, r.options.Conn...)...)
	r.check(err)
	r.Service, err = natsapi.Start(r.conn, r.Engine, r.options.API)
	r.check(err)
}

// StopService stops serving, and leaves the engine open.
func (r *Rig) StopService() {
	r.t.Helper()
	if r.Service == nil {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), Patience)
	defer cancel()
	if err := r.Service.Stop(ctx); err != nil && r.conn.IsConnected() {
		r.t.Error(err)
	}
	r.conn.Close()
	r.Service = nil
}

// StopEngine stops as a daemon does: the service first.
func (r *Rig) StopEngine() {
	r.t.Helper()
	if r.StopService(); r.Engine != nil {
		r.check(r.Engine.Close())
		r.Engine = nil
	}
}

// Vanish stops the engine without a word to its clients. What it commits meanwhile is never confirmed.
func (r *Rig) Vanish() {
	r.t.Helper()
	r.conn.Close()
	r.StopEngine()
}

// Conn returns a plain connection, which closes with the test.
func (r *Rig) Conn(options ...nats.Option) *nats.Conn {
	r.t.Helper()
	nc, err := nats.Connect(r.URL, append([]nats.Option{nats.Timeout(Patience), quiet}, options...)...)
	r.check(err)
	r.t.Cleanup(nc.Close)
	return nc
}

// Client returns a client, which closes with the test.
func (r *Rig) Client(options client.Options) *client.Client {
	r.t.Helper()
	return Connect(r.t, r.URL, options)
}

// Connect returns a client of the engine at url, which closes with the test.
func Connect(t testing.TB, url string, options client.Options) *client.Client {
	t.Helper()
	options.NATS = append([]nats.Option{nats.Timeout(Patience)}, options.NATS...)
	c, err := client.Connect(t.Context(), url, options)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = c.Close() }) // a test may leave it cut off
	return c
}
