// Package daemon runs an engine as a server. A Daemon holds the listeners and
// the users; a service is all that runs on one open engine, and can come and go behind them.
package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"sync"
	"time"

	"github.com/queuegraph/qengine/engine"
	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/access"
	"github.com/queuegraph/qengine/internal/config"
	"github.com/queuegraph/qengine/internal/httpapi"
	"github.com/queuegraph/qengine/internal/wire"
	"github.com/queuegraph/qengine/queue"
)

// drainTimeout is how long calls and edges have to finish when the daemon stops.
const drainTimeout = 15 * time.Second

// A Daemon is a running server.
type Daemon struct {
	options     Options
	users       access.Policy
	certificate certificate
	// addresses are those of the daemon's own listeners, HTTP first.
	addresses []address

	http    *httpapi.Server
	httpURL string
	nats    natsSystem

	// A daemon has an engine and its service, or is a member of a cluster.
	engine  *engine.Engine
	service *service
	member  *member
}

// Start opens the store, listens, and applies the graph file. It returns once
// calls are answered, in a cluster with a 503 until there is a leader. After an error nothing is left running, and otherwise the caller must call Run.
func Start(ctx context.Context, o Options) (*Daemon, error) {
	d := &Daemon{options: o.withDefaults(), certificate: certificate{certFile: o.TLSCert, keyFile: o.TLSKey}}
	if err := d.start(ctx); err != nil {
		return nil, errors.Join(err, d.stop())
	}
	return d, nil
}

func (d *Daemon) start(ctx context.Context) error {
	o := d.options
	if err := cmp.Or(o.check(), d.resolveAddresses()); err != nil {
		return err
	}
	if err := d.certificate.load(); err != nil {
		return err
	}
	var definition graph.Definition
	var err error
	if o.GraphFile != "" {
		if definition, err = config.Load(o.GraphFile); err != nil {
			return err
		}
	}
	switch {
	case o.Cluster.Node != "" && o.GraphFile != "":
		return d.startMember(&definition)
	case o.Cluster.Node != "":
		return d.startMember(nil)
	}
	if d.engine, err = openEngine(o); err != nil {
		return err
	}
	if o.GraphFile == "" {
		if definition, err = d.engine.Graph(ctx); err != nil {
			return err
		}
	}
	annex, err := config.DecodeAnnex(definition.Annex)
	if err != nil {
		return err
	}
	if err := d.checkExposure(annex.Users); err != nil {
		return err
	}
	d.users.Set(annex.Users) // before the first connection
	if err := d.listen(d.engine.ID(), wire.MaxPayload(d.engine.MaxBodyBytes())); err != nil {
		return err
	}
	d.service = newService(d, d.engine)
	if o.GraphFile != "" {
		err = d.service.start(ctx, annex, &definition)
	} else {
		err = d.service.start(ctx, annex, nil)
	}
	if err == nil {
		d.http.SetBackend(d.service)
	}
	return err
}

func openEngine(o Options) (*engine.Engine, error) {
	e, err := engine.Open(o.DataDir, o.Engine)
	switch {
	case errors.Is(err, queue.ErrLocked):
		return nil, queue.ErrLocked.Withf("the data folder %s is locked, since another qengine is using it: stop that one, or choose another folder with --data DIR", absolute(o.DataDir))
	case err != nil && !errors.Is(err, queue.ErrInvalid):
		return nil, fmt.Errorf("cannot open the data folder %s (choose another with --data DIR): %w", absolute(o.DataDir), err)
	}
	return e, err
}

func absolute(path string) string {
	if full, err := filepath.Abs(path); err == nil {
		return full
	}
	return path
}

func (d *Daemon) resolveAddresses() error {
	web, err := resolve("--http", d.options.HTTP)
	d.addresses = []address{web}
	if err != nil || d.options.Join != "" {
		return err
	}
	own, err := resolve("--listen", d.options.Listen)
	d.addresses = append(d.addresses, own)
	return err
}

// checkExposure refuses to leave an engine open to other machines by accident.
func (d *Daemon) checkExposure(users []access.User) error {
	for _, a := range d.addresses {
		if !a.IP.IsLoopback() && len(users) == 0 && !d.options.Insecure {
			return queue.ErrInvalid.Withf("%s %s can be reached from other machines, and without users anyone there could read and delete messages: "+
				"add users to the graph file, listen on 127.0.0.1, or start with --insecure", a.flag, a.text)
		}
	}
	return nil
}

func (d *Daemon) listen(engineID string, maxPayload int) error {
	o, web, tlsConfig := d.options, d.addresses[0], d.certificate.config()
	listener, err := net.ListenTCP("tcp", web.TCPAddr)
	if err != nil {
		return web.explain(err)
	}
	d.http = httpapi.Serve(listener, httpapi.ServerOptions{
		TLS: tlsConfig, MaxConnections: o.MaxConnections, Users: &d.users,
		AllowHosts: o.AllowHosts, AllowBareHosts: o.Insecure, Logger: o.Logger,
	})
	scheme := "https"
	if tlsConfig == nil {
		scheme = "http"
	}
	d.httpURL = web.url(scheme, listener.Addr().(*net.TCPAddr).Port)
	for _, a := range d.addresses {
		if tlsConfig == nil && !a.IP.IsLoopback() {
			o.Logger.Warn("listening beyond loopback without TLS, so tokens and messages travel in the clear: give --tls-cert and --tls-key", "address", a.text)
		}
	}
	if o.Join != "" {
		d.nats, err = join(o, engineID, maxPayload, &d.users)
		return err
	}
	var routes *routeEnd
	if d.member != nil {
		routes = d.member.routes
	}
	d.nats, err = startEmbedded(o, d.addresses[1], tlsConfig, maxPayload, &d.users, routes)
	return err
}

// NATSURL returns where clients find the engine, without credentials.
func (d *Daemon) NATSURL() string { return d.nats.url() }

// HTTPURL returns where a client on this machine finds the HTTP API.
func (d *Daemon) HTTPURL() string { return d.httpURL }

// DataDir returns the data folder's absolute path, or "" for an engine in memory.
func (d *Daemon) DataDir() string {
	if d.options.Engine.InMemory {
		return ""
	}
	return absolute(d.options.DataDir)
}

// Users returns how many users there are.
func (d *Daemon) Users() int { return len(d.users.Users()) }

// Graph returns the engine's queues and selectors. A node of a cluster has no engine to ask.
func (d *Daemon) Graph(ctx context.Context) (graph.Definition, error) {
	if d.member != nil {
		return graph.Definition{}, queue.ErrUnavailable.Withf("the graph is the leader's: ask for it through the API")
	}
	return d.engine.Graph(ctx)
}

// Reload reads the certificate again and applies the graph file again. Whichever is not valid stays as it was.
func (d *Daemon) Reload(ctx context.Context) error {
	certificateErr := d.certificate.load()
	if d.member != nil {
		certificateErr = errors.Join(certificateErr, d.member.node.ReloadCredentials())
	}
	if d.options.GraphFile == "" {
		d.options.Logger.Info("there is no graph file to apply again: start with -c FILE, or use qengine apply")
		return certificateErr
	}
	definition, err := config.Load(d.options.GraphFile)
	if err == nil && d.member != nil {
		err = d.member.reload(ctx, definition)
	} else if err == nil {
		_, err = d.service.apply(ctx, definition, graph.ApplyOptions{})
	}
	return errors.Join(certificateErr, err)
}

// Run serves until ctx ends or the engine fails, and then drains and stops.
// Everything that was confirmed is durable however it ends.
func (d *Daemon) Run(ctx context.Context) error {
	serve := d.serve
	if d.member != nil {
		serve = d.member.run
	}
	if err := cmp.Or(serve(ctx), d.stop()); err != nil {
		return err
	}
	d.options.Logger.Info("stopped")
	return nil
}

func (d *Daemon) serve(ctx context.Context) error {
	select {
	case <-ctx.Done():
		d.options.Logger.Info("draining")
		return nil
	case <-d.engine.Done():
		return fmt.Errorf("the engine has stopped, so as to confirm nothing that it cannot keep: %w; "+
			"check the disk under %s and start again", d.engine.Err(), absolute(d.options.DataDir))
	case err := <-d.http.Failed():
		return fmt.Errorf("the HTTP listener failed: %w", err)
	}
}

// stop undoes as much of start as has been done.
func (d *Daemon) stop() error {
	ctx, cancel := context.WithTimeout(context.Background(), drainTimeout)
	defer cancel()
	if d.member != nil {
		return d.member.stop(ctx)
	}
	var draining sync.WaitGroup
	if d.http != nil {
		draining.Go(func() { d.http.Shutdown(ctx) })
	}
	if d.service != nil {
		d.service.stop(ctx)
	}
	draining.Wait()
	if d.nats != nil {
		defer d.nats.close()
	}
	if d.engine == nil {
		return nil
	}
	return d.engine.Close()
}
