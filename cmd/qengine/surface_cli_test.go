package main

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/queuegraph/qengine/internal/testbin"
)

func eachCommand(cmd *cobra.Command, visit func(*cobra.Command)) {
	visit(cmd)
	for _, sub := range cmd.Commands() {
		eachCommand(sub, visit)
	}
}

func TestSurfaceOfCommandsAndFlags(t *testing.T) {
	var r record
	eachCommand(newRootCommand(newApp()), func(cmd *cobra.Command) {
		r.line("%s%s", cmd.CommandPath(), strings.TrimPrefix(cmd.Use, cmd.Name()))
		var lines []string
		for _, alias := range cmd.Aliases {
			lines = append(lines, "alias "+alias)
		}
		cmd.LocalFlags().VisitAll(func(f *pflag.Flag) {
			line := "--" + f.Name
			if f.Shorthand != "" {
				line += ", -" + f.Shorthand
			}
			if argument, _ := pflag.UnquoteUsage(f); argument != "" {
				line += " " + argument
			}
			if !slices.Contains([]string{"", "false", "[]"}, f.DefValue) {
				line += " = " + f.DefValue
			}
			lines = append(lines, line)
		})
		for _, line := range slices.Sorted(slices.Values(lines)) {
			r.line("  %s", line)
		}
	})
	r.pin(t, "commands.txt")
}

const surfaceGraph = `
queues: {orders: , jobs: {history: 5, backoff: 0}}
selectors: [{name: pack, from: orders, move: jobs}]
`

// surfaceDaemon returns a daemon that runs surfaceGraph, and the graph's file.
func surfaceDaemon(t *testing.T) (*testbin.Daemon, string) {
	file := filepath.Join(t.TempDir(), "graph.yaml")
	succeed(t, os.WriteFile(file, []byte(surfaceGraph), 0o600))
	return testbin.Start(t, "-c", file), file
}

func TestSurfaceOfJSONOutput(t *testing.T) {
	d, file := surfaceDaemon(t)
	places := strings.NewReplacer("FILE", file, "DIR", t.TempDir())
	var r record
	ran := map[string]bool{"qengine serve": true}
	for _, command := range []string{
		"version", "check FILE", "apply FILE", "graph FILE",
		"pub orders a --id a --group g --priority 1 --ttl 1h", "pub orders --lines", "peek jobs", "why", "why orders", "why orders --id a",
		"stats", "stats orders", "graph", "top --count 1 --interval 100ms", "sub jobs --count 1", "peek jobs --history", "redrive dead-letter", "audit",
		"queue list", "queue declare spare", "queue update spare --limit 5", "queue show spare",
		"selector list", "selector declare s --from spare --move jobs", "selector update s --match a", "selector show s",
		"selector pause s", "selector resume s", "selector credit s 5", "selector delete s", "queue delete spare",
		"backup DIR/copy", "restore DIR/copy --data DIR/restored", "bench pipelined --count 10 --dir DIR",
	} {
		args := strings.Fields(command)
		for i := range args {
			args[i] = places.Replace(args[i])
		}
		r.line("%s\n  %s", command, shape([]byte(d.Run(append(args, "--json")...))))
		cmd, _, err := newRootCommand(newApp()).Find(args)
		succeed(t, err)
		ran[cmd.CommandPath()] = true
	}
	eachCommand(newRootCommand(newApp()), func(cmd *cobra.Command) {
		if !ran[cmd.CommandPath()] && !cmd.HasSubCommands() && cmd.Parent().Name() != "cluster" { // whose status is in types.txt
			t.Errorf("the JSON of %s is not pinned: add it to this test", cmd.CommandPath())
		}
	})
	r.pin(t, "commands-json.txt")
}
