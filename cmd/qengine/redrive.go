package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"github.com/queuegraph/qengine/client"
	"github.com/queuegraph/qengine/deadletter"
	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/phrase"
	"github.com/queuegraph/qengine/internal/progress"
	"github.com/queuegraph/qengine/queue"
)

func newRedriveCommand(a *app) *cobra.Command {
	var options deadletter.RedriveOptions
	cmd := &cobra.Command{
		Use: "redrive QUEUE", SuggestFor: []string{"retry", "requeue"},
		Short: "Send dead letters back to where they failed",
		Long: `Send the dead letters in QUEUE back to the queues where they failed, with their
envelopes restored and their attempts reset. What cannot go back, because its
queue is full or gone, stays where it is, and the exit status is then 1.`,
		Example: `  qengine redrive dead-letter --dry-run
  qengine redrive dead-letter --count 1
  qengine redrive failed --filter 'headers["qengine-queue"] == "packing"'`,
		Args: takes("QUEUE"), ValidArgsFunction: first(a.queueNames),
		RunE: func(cmd *cobra.Command, args []string) error {
			ctx, name := cmd.Context(), args[0]
			return a.withStats(ctx, func(c *client.Client, before *graph.Stats) error {
				stop := progress.Start(os.Stderr, redriveTask(c, name, before.Queues[name], options))
				result, err := c.Redrive(ctx, name, options)
				stop()
				if errors.Is(err, context.Canceled) && !options.DryRun {
					return interruption{"interrupted: each message has gone back or is still in " + name + ", so it is safe to run this again"}
				}
				if err != nil {
					return err
				}
				return cmp.Or(a.show(result, describeRedrive(name, result, options.DryRun)), leftBehind(name, result, options.DryRun))
			})
		},
	}
	cmd.Flags().SortFlags = false
	triggerFlags(cmd, &options.Match, &options.Filter)
	cmd.Flags().VarP(countFlag(&options.Count, 1, noLimit), "count", "n", "send back at most `N` messages")
	cmd.Flags().BoolVar(&options.DryRun, "dry-run", false, "say what would happen, and change nothing")
	return cmd
}

// redriveTask follows a redrive by what has left its queue.
func redriveTask(c *client.Client, name string, before queue.Stats, options deadletter.RedriveOptions) progress.Task {
	var done int64
	total := min(before.Waiting, cmp.Or(options.Count, before.Waiting))
	return progress.Task{Label: "Redriving", Unit: "message", Poll: func(ctx context.Context) progress.State {
		if stats, err := c.Stats(ctx); err == nil {
			done = stats.Queues[name].Paid - before.Paid
		}
		state := progress.Part(done, total)
		state.IfStalled = "looking through " + name
		return state
	}}
}

func describeRedrive(name string, r deadletter.RedriveResult, dryRun bool) string {
	verb := "Sent"
	if dryRun {
		verb = "Would send"
	}
	text := fmt.Sprintf("%s %s back from %s.\n", verb, phrase.Count(r.Redriven, "message"), name)
	for _, target := range slices.Sorted(maps.Keys(r.Targets)) {
		text += fmt.Sprintf("  %s to %s\n", phrase.Number(r.Targets[target]), target)
	}
	if r.Skipped > 0 {
		text += fmt.Sprintf("Passed over %s that did not match, or never raised an exception.\n", phrase.Number(r.Skipped))
	}
	if err := leftBehind(name, r, false); err != nil && dryRun {
		text += err.Error() + ".\n"
	}
	return text
}

func leftBehind(name string, r deadletter.RedriveResult, dryRun bool) error {
	var errs []error
	if r.Full > 0 && !dryRun {
		errs = append(errs, fmt.Errorf("%s cannot go back to a full queue: redrive again once it has room", phrase.Count(r.Full, "message")))
	}
	if r.NoQueue > 0 && !dryRun {
		errs = append(errs, fmt.Errorf("%s cannot go back to a queue that does not exist: `%s` shows its name, as %s",
			phrase.Count(r.NoQueue, "message"), phrase.Command("peek", name), deadletter.HeaderQueue))
	}
	return errors.Join(errs...)
}
