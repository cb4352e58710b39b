package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"runtime/debug"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/queuegraph/qengine/client"
	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/cliconn"
	"github.com/queuegraph/qengine/internal/suggest"
	"github.com/queuegraph/qengine/queue"
)

const completionTimeout = 2 * time.Second

// An app is what all commands share: the way to the engine, and the way to the user.
type app struct {
	server, engine string
	credentials    cliconn.Flags
	timeout        time.Duration
	json           bool
	out            *output
	logger         *slog.Logger
}

func newApp() *app {
	return &app{timeout: 30 * time.Second, out: newOutput(os.Stdout), logger: slog.New(noteHandler{})}
}

func (a *app) register(root *cobra.Command) {
	flags := root.PersistentFlags()
	flags.SortFlags, root.Flags().SortFlags = false, false
	flags.StringVarP(&a.server, "server", "s", "", "NATS `URL` of the engine ($QENGINE_URL, or else "+client.DefaultURL+")")
	flags.BoolVar(&a.json, "json", false, "print JSON")
	flags.StringVar(&a.engine, "engine", "", "`NAME` of the engine, where several share a NATS system ($QENGINE_NAME, or else qengine)")
	flags.Var(positiveDurationFlag(&a.timeout), "timeout", "give up when the engine is out of reach for this `DURATION`")
	a.credentials.Register(flags)
}

func (a *app) url() string { return cmp.Or(a.server, os.Getenv("QENGINE_URL"), client.DefaultURL) }

func (a *app) connect(ctx context.Context) (*client.Client, error) {
	if err := cliconn.CheckURL(a.url()); err != nil {
		return nil, err
	}
	token, err := a.credentials.Token()
	if err != nil {
		return nil, err
	}
	options, err := a.credentials.Options()
	if err != nil {
		return nil, err
	}
	c, err := client.Connect(ctx, a.url(), client.Options{
		Name: cmp.Or(a.engine, os.Getenv("QENGINE_NAME")), Token: token, NATS: options, RetryTimeout: a.timeout, Logger: a.logger,
	})
	return c, cliconn.Advise(err)
}

// withEngine connects, and runs work for as long as it takes.
func (a *app) withEngine(ctx context.Context, work func(context.Context, *client.Client) error) error {
	c, err := a.connect(ctx)
	if err != nil {
		return err
	}
	defer c.Close()
	return work(ctx, c)
}

// withStats connects, and runs work on the engine's stats.
func (a *app) withStats(ctx context.Context, work func(*client.Client, *graph.Stats) error) error {
	return a.withEngine(ctx, func(ctx context.Context, c *client.Client) error {
		stats, err := c.Stats(ctx)
		if err != nil {
			return err
		}
		return work(c, &stats)
	})
}

// tuneForStreaming suits the collector to a process that passes many messages
// and keeps few, unless the user has tuned it.
func tuneForStreaming() {
	if os.Getenv("GOGC")+os.Getenv("GOMEMLIMIT") == "" {
		debug.SetGCPercent(400)
		debug.SetMemoryLimit(512 << 20)
	}
}

// known returns the error for a name that is not among the queues or selectors, with the nearest ones.
func known[T any](kind *queue.Error, name string, all map[string]T) error {
	if _, ok := all[name]; ok {
		return nil
	}
	noun := "queue"
	if errors.Is(kind, queue.ErrNoSelector) {
		noun = "selector"
	}
	return kind.Withf("there is no %s %.255q%s", noun, name, cmp.Or(suggest.Hint(name, maps.Keys(all)), fmt.Sprintf(": `qengine %s list` shows them", noun)))
}

func (a *app) queueNames(cmd *cobra.Command, _ []string, prefix string) ([]string, cobra.ShellCompDirective) {
	return a.complete(cmd, prefix, func(s *graph.Stats) []string { return slices.Sorted(maps.Keys(s.Queues)) })
}

func (a *app) selectorNames(cmd *cobra.Command, _ []string, prefix string) ([]string, cobra.ShellCompDirective) {
	return a.complete(cmd, prefix, func(s *graph.Stats) []string { return slices.Sorted(maps.Keys(s.Selectors)) })
}

func (a *app) complete(cmd *cobra.Command, prefix string, list func(*graph.Stats) []string) ([]string, cobra.ShellCompDirective) {
	ctx, cancel := context.WithTimeout(cmd.Context(), completionTimeout)
	defer cancel()
	var names []string
	_ = a.withStats(ctx, func(_ *client.Client, stats *graph.Stats) error { // without an engine there is nothing to offer
		names = slices.DeleteFunc(list(stats), func(name string) bool { return !strings.HasPrefix(name, prefix) || queue.CheckName(name) != nil })
		return nil
	})
	return names, cobra.ShellCompDirectiveNoFileComp
}

// first completes only the first argument.
func first(complete cobra.CompletionFunc) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, prefix string) ([]string, cobra.ShellCompDirective) {
		if len(args) > 0 {
			return nil, cobra.ShellCompDirectiveNoFileComp
		}
		return complete(cmd, args, prefix)
	}
}

func completeFlags(cmd *cobra.Command, complete cobra.CompletionFunc, flags ...string) {
	for _, flag := range flags {
		_ = cmd.RegisterFlagCompletionFunc(flag, complete) // it fails only for a flag that is not there
	}
}

func words(choices ...string) cobra.CompletionFunc {
	return cobra.FixedCompletions(choices, cobra.ShellCompDirectiveNoFileComp)
}

func graphFiles() cobra.CompletionFunc {
	return cobra.FixedCompletions([]string{"yaml", "yml", "json"}, cobra.ShellCompDirectiveFilterFileExt)
}
