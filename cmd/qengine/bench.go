package main

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"

	"github.com/queuegraph/qengine/client"
	"github.com/queuegraph/qengine/engine"
	"github.com/queuegraph/qengine/internal/phrase"
	"github.com/queuegraph/qengine/internal/progress"
	"github.com/queuegraph/qengine/internal/render"
	"github.com/queuegraph/qengine/internal/suggest"
	"github.com/queuegraph/qengine/internal/workload"
	"github.com/queuegraph/qengine/queue"
)

const mostBenchMessages = 1_000_000_000

type benchRow struct {
	Workload   string  `json:"workload"`
	Deliveries int     `json:"deliveries"`
	BodyBytes  int     `json:"body_bytes"`
	Seconds    float64 `json:"seconds"`
	PerSecond  float64 `json:"per_second"`
	P50        int64   `json:"p50_us"`
	P90        int64   `json:"p90_us"`
	P99        int64   `json:"p99_us"`
}

func newBenchCommand(a *app) *cobra.Command {
	var (
		dir         string
		count, size int64
		names       []string
		list        strings.Builder
	)
	for _, w := range workload.Standard() {
		names = append(names, w.Name)
		fmt.Fprintf(&list, "\n  %-10s %s", w.Name, w.About)
	}
	cmd := &cobra.Command{
		Use:   "bench [WORKLOAD...]",
		Short: "Measure the engine on this disk, or on a server",
		Long: `Measure an embedded engine on this disk or, with --server, a running one. Every
publish is synced, and a message counts once it is published, delivered and
acknowledged. The queues are the run's own, and are deleted afterwards.
Percentiles are of the time from publish to delivery. The workloads:
` + list.String(),
		Example: `  qengine bench
  qengine bench pipelined latency --dir /var/lib/qengine
  qengine bench pipelined --server nats://127.0.0.1:4222 --count 5_000_000 --json`,
		ValidArgsFunction: words(names...),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := conflict(cmd, "dir", "server"); err != nil {
				return err
			}
			if len(args) == 0 {
				args = names
			}
			var chosen []workload.Workload
			for _, name := range args {
				w, ok := workload.Find(name)
				if !ok {
					return usagef("there is no workload %q%s: use %s", name, suggest.Hint(name, slices.Values(names)), strings.Join(names, ", "))
				}
				w.Count, w.BodyBytes = cmp.Or(int(count), w.Count), cmp.Or(int(size), w.BodyBytes)
				chosen = append(chosen, w)
			}
			return a.bench(cmd.Context(), dir, chosen)
		},
	}
	cmd.Flags().StringVar(&dir, "dir", ".", "`FOLDER` on the disk to measure, in which a temporary one is made")
	cmd.Flags().VarP(countFlag(&count, 1, mostBenchMessages), "count", "n", "publish `N` messages in each workload, instead of its own number")
	cmd.Flags().Var(countFlag(&size, workload.MinBodyBytes, queue.DefaultMaxBodyBytes), "size", "give each body this many `BYTES`")
	return cmd
}

func (a *app) bench(ctx context.Context, dir string, chosen []workload.Workload) error {
	var rows []benchRow
	table := render.NewTable("WORKLOAD", "MESSAGES/S", "BYTES/S", "P50", "P90", "P99")
	for _, w := range chosen {
		result, err := a.benchOne(ctx, dir, w)
		if err != nil {
			return fmt.Errorf("workload %s: %w", w.Name, err)
		}
		p50, p90, p99 := result.Percentile(50), result.Percentile(90), result.Percentile(99)
		rows = append(rows, benchRow{
			w.Name, result.Deliveries, w.BodyBytes, result.Elapsed.Seconds(), result.Rate(), p50.Microseconds(), p90.Microseconds(), p99.Microseconds(),
		})
		table.Add(w.Name, phrase.Number(int64(result.Rate())), phrase.Bytes(int64(result.Rate())*int64(w.BodyBytes)), latency(p50), latency(p90), latency(p99))
	}
	return a.show(rows, table.String())
}

func latency(d time.Duration) string { return fmt.Sprintf("%.2f ms", d.Seconds()*1000) }

func (a *app) benchOne(ctx context.Context, dir string, w workload.Workload) (result workload.Result, err error) {
	var done atomic.Int64
	defer progress.Start(os.Stderr, progress.Task{Label: w.Name, Unit: "message", Poll: func(context.Context) progress.State {
		return progress.Part(done.Load(), int64(w.Deliveries()))
	}})()
	// Only the flag counts: QENGINE_URL must not turn a look at a disk into load on a server.
	if a.server != "" {
		err = a.withEngine(ctx, func(ctx context.Context, c *client.Client) (err error) {
			result, err = workload.Run(ctx, c, w, &done)
			return err
		})
		return result, err
	}
	scratch, err := os.MkdirTemp(dir, "qengine-bench-")
	if err != nil {
		return result, fmt.Errorf("%w: give --dir a folder that this user can write to", err)
	}
	defer os.RemoveAll(scratch)
	e, err := engine.Open(scratch, engine.Options{})
	if err != nil {
		return result, err
	}
	result, err = workload.Run(ctx, e, w, &done)
	return result, cmp.Or(err, e.Close())
}
