package main

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/cliconn"
	"github.com/queuegraph/qengine/internal/daemon"
	"github.com/queuegraph/qengine/internal/render"
	"github.com/queuegraph/qengine/internal/units"
	"github.com/queuegraph/qengine/queue"
)

type serveFlags struct {
	options                 daemon.Options
	join                    cliconn.Flags
	maxBody, cache, minFree string
	logFormat, logLevel     string
	clusterLog              string
}

func newServeCommand() *cobra.Command {
	var s serveFlags
	cmd := &cobra.Command{
		Use: "serve", SuggestFor: []string{"start", "run", "server", "daemon"},
		Short: "Run an engine, with its NATS and HTTP APIs",
		Long: `Run an engine, with an embedded NATS server and an HTTP API.

The graph lives in the data folder, so starting without -c changes nothing.
SIGHUP applies the graph file again and reloads the certificate. SIGTERM and
Ctrl-C let running calls finish, and then stop the engine.`,
		Example: `  qengine serve
  qengine serve -c examples/orders.yaml --data /var/lib/qengine
  qengine serve -c graph.yaml --listen :4222 --http :4280 --tls-cert cert.pem --tls-key key.pem
  qengine serve --join nats://nats.internal:4222 --creds engine.creds --name billing
  qengine serve --node a --cluster 127.0.0.1:4291 --peers 127.0.0.1:4291,127.0.0.1:4292,127.0.0.1:4293`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) > 0 {
				return usagef("serve takes no arguments: for a graph file, write -c %s", args[0])
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, _ []string) error { return s.run(cmd) },
	}
	o, f := &s.options, cmd.Flags()
	f.SortFlags = false
	f.StringVarP(&o.GraphFile, "config", "c", "", "graph `FILE` to apply, in YAML or JSON")
	f.StringVar(&o.DataDir, "data", "./"+daemon.DefaultDataDir, "data folder, `DIR`")
	f.BoolVar(&o.Engine.InMemory, "memory", false, "keep nothing on disk: stopping loses every message")
	f.StringVar(&o.Listen, "listen", daemon.DefaultListen, "`HOST:PORT` of the embedded NATS server; port 0 takes any free one")
	f.StringVar(&o.HTTP, "http", daemon.DefaultHTTP, "`HOST:PORT` of the HTTP API; port 0 takes any free one")
	f.StringVar(&o.Name, "name", daemon.DefaultName, "the engine's `NAME`, which is the first token of its NATS subjects")
	f.StringVar(&o.TLSCert, "tls-cert", "", "PEM `FILE` of a certificate that puts TLS on every listener")
	f.StringVar(&o.TLSKey, "tls-key", "", "PEM `FILE` of that certificate's key")
	f.BoolVar(&o.Insecure, "insecure", false, "allow listening beyond loopback without users, and a cluster there without TLS")
	f.StringSliceVar(&o.AllowHosts, "allow-host", nil, "host `NAME` under which HTTP also answers while there are no users")
	f.StringVar(&s.maxBody, "max-body", "1MiB", "largest body, a `SIZE` up to 32MiB")
	f.IntVar(&o.MaxConnections, "max-connections", daemon.DefaultMaxConnections, "most connections to each listener, `N`")
	f.IntVar(&o.Engine.MaxConsumers, "max-consumers", 65_536, "most consumers and producers together, `N`")
	f.StringVar(&s.cache, "cache", "", "memory for waiting messages, a `SIZE` (default 24MiB)")
	f.StringVar(&s.minFree, "min-free", "", "free disk space below which publishes are refused, a `SIZE` (default 256MiB)")
	f.StringVar(&s.logFormat, "log-format", "text", "`FORMAT` of the log on standard error: text or json")
	f.StringVar(&s.logLevel, "log-level", "info", "least `LEVEL` to log: debug, info, warn or error")
	s.registerCluster(cmd)
	f.StringVar(&o.Join, "join", "", "NATS `URL` of a system to use in place of the embedded server; the flags below sign in to it")
	s.join.Register(f)
	_ = cmd.MarkFlagFilename("config", "yaml", "yml", "json") // fails only for an unknown flag
	_ = cmd.MarkFlagDirname("data")
	return cmd
}

func (s *serveFlags) run(cmd *cobra.Command) error {
	if err := s.complete(cmd); err != nil {
		return err
	}
	// Listen first: by default SIGHUP ends the process.
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	defer signal.Stop(hangups)

	ctx, cancel := context.WithCancel(cmd.Context())
	defer cancel()
	d, err := daemon.Start(ctx, s.options)
	if err != nil {
		return err
	}
	s.greet(ctx, cmd.OutOrStdout(), d)
	go func() {
		for {
			select {
			case <-ctx.Done():
				return
			case <-hangups:
				if err := d.Reload(ctx); err != nil {
					for line := range strings.SplitSeq(err.Error(), "\n") {
						s.options.Logger.Error("not reloaded", "error", line)
					}
				}
			}
		}
	}()
	return d.Run(ctx)
}

// complete turns the flags that are text into options.
func (s *serveFlags) complete(cmd *cobra.Command) (err error) {
	o, given := &s.options, cmd.Flags().Changed
	o.Version = version()
	switch {
	case o.Engine.InMemory && given("data"):
		return usagef("--data and --memory exclude each other: keep one")
	case o.Join != "" && given("listen"):
		return usagef("--listen and --join exclude each other, since a daemon that joins runs no NATS server: keep one")
	case o.MaxConnections < 1 || o.Engine.MaxConsumers < 1:
		return usagef("--max-connections and --max-consumers must be 1 or more")
	}
	for _, name := range []string{"config", "data", "listen", "http", "join", "tls-cert", "tls-key"} {
		if given(name) && cmd.Flag(name).Value.String() == "" { // most likely an unset shell variable
			return usagef("--%s is empty: give it a value, or leave it out", name)
		}
	}
	if o.Join != "" {
		if o.JoinOptions, err = s.join.Options(); err != nil {
			return err
		}
	}
	for _, name := range []string{"token", "token-file", "creds", "nkey", "tls-ca", "client-cert", "client-key", "tls-first"} {
		if given(name) && o.Join == "" {
			return usagef("--%s is for signing in to the NATS system of --join: to protect this daemon, put users in its graph file and give --tls-cert", name)
		}
	}
	if err := s.completeCluster(cmd); err != nil {
		return err
	}
	var maxBody int64
	for _, size := range []struct {
		flag, text string
		bytes      *int64
	}{{"max-body", s.maxBody, &maxBody}, {"cache", s.cache, &o.Engine.CacheBytes}, {"min-free", s.minFree, &o.Engine.MinFreeBytes}} {
		if size.text == "" {
			continue
		}
		if *size.bytes, err = units.ParseSize(size.text); err != nil {
			return usagef("--%s: %v", size.flag, err)
		}
	}
	if maxBody < 1 || maxBody > 32<<20 {
		return usagef("--max-body %s is not valid: use a size from 1 byte to 32MiB", s.maxBody)
	}
	o.Engine.MaxBodyBytes = int(maxBody)
	o.Logger, err = s.logger(cmd.ErrOrStderr())
	return err
}

func (s *serveFlags) logger(w io.Writer) (*slog.Logger, error) {
	var level slog.Level
	if level.UnmarshalText([]byte(s.logLevel)) != nil {
		return nil, usagef("--log-level %q is not valid: use debug, info, warn or error", s.logLevel)
	}
	switch strings.ToLower(s.logFormat) {
	case "text":
		return slog.New(slog.NewTextHandler(w, &slog.HandlerOptions{Level: level})), nil
	case "json":
		return slog.New(slog.NewJSONHandler(w, &slog.HandlerOptions{Level: level})), nil
	}
	return nil, usagef("--log-format %q is not valid: use text or json", s.logFormat)
}

// entryQueue guesses where messages enter: of the queues that no selector feeds, the one that most leave.
func entryQueue(names []string, g graph.Definition) string {
	merit := map[string]int{}
	for _, selector := range g.Selectors {
		merit[selector.From]++
		merit[selector.Target()] -= len(g.Selectors) + 1
	}
	return slices.MaxFunc(names, func(a, b string) int { return merit[a] - merit[b] })
}

// greet says where the daemon is, and what to try next.
func (s *serveFlags) greet(ctx context.Context, w io.Writer, d *daemon.Daemon) {
	data, users := render.Line(d.DataDir()), "none, so whoever can connect may do anything"
	if data == "" {
		data = "in memory, so stopping loses every message"
	}
	var setup string
	if d.NATSURL() != "nats://"+daemon.DefaultListen {
		setup += "  export QENGINE_URL=" + d.NATSURL() + "\n"
	}
	if s.options.Name != daemon.DefaultName {
		setup += "  export QENGINE_NAME=" + s.options.Name + "\n"
	}
	if d.Users() > 0 {
		users = fmt.Sprintf("%d, so every call needs a token", d.Users())
		setup += "  export QENGINE_TOKEN=...\n"
	}
	next := "  qengine queue declare jobs\n  qengine pub jobs hello\n  qengine sub jobs --count 1\n"
	if g, err := d.Graph(ctx); err == nil { // otherwise Run reports it
		delete(g.Queues, queue.DeadLetter)
		names := slices.Sorted(maps.Keys(g.Queues))
		if len(names) > 0 {
			next = "  qengine graph\n  qengine pub " + entryQueue(names, g) + " hello\n  qengine stats\n"
		}
	}
	if c := s.options.Cluster; c.Node != "" {
		if next = "  qengine cluster\n  qengine stats\n"; s.options.GraphFile == "" {
			users = "as the cluster has them"
		}
		users += "\n  Node   " + c.Node + " on " + c.Listen + ", ready once a majority has elected a leader"
	}
	fmt.Fprintf(w, "qengine %s is serving\n  NATS   %s\n  HTTP   %s\n  Data   %s\n  Users  %s\n\nTry, in another terminal:\n%s%s\n",
		version(), d.NATSURL(), d.HTTPURL(), data, users, setup, next)
}
