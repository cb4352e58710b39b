package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/queuegraph/qengine/client"
	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/render"
	"github.com/queuegraph/qengine/queue"
)

var queueSettings = settingFlags{
	{key: "limit", usage: "hold at most `N` unprocessed messages (default 1,000,000)"},
	{key: "limit_bytes", usage: "hold at most this `SIZE` of them (default 1GiB)"},
	{key: "history", usage: "keep the last `N` processed messages"},
	{key: "unmatched", usage: "`WHAT` to do with a message that nothing matches: hold, reject or discard"},
	{key: "topic", usage: "count a message as processed once it is copied", isSwitch: true},
	{key: "self_destruct", usage: "delete the queue when its last selector or consumer goes", isSwitch: true},
	{key: "memory", usage: "keep its messages off the disk, so that a restart loses them", isSwitch: true},
	{key: "mailbox", usage: "also receive what is published to QUEUE.anything, where that is no queue", isSwitch: true},
	{key: "ttl", usage: "expire messages this `DURATION` after they arrive"},
	{key: "max_attempts", usage: "dead-letter a message after `N` failed attempts; 0 for never (default 10)"},
	{key: "backoff", usage: "wait this `DURATION` before the first retry, and twice as long each time (default 1s)"},
	{key: "max_backoff", usage: "the longest `DURATION` between retries (default 5m)"},
	{key: "ack_wait", usage: "a consumer has this `DURATION` to settle a delivery (default 30s)"},
	{key: "dedupe_window", usage: "remember publishers' ids for this `DURATION`; 0 for not at all (default 2m)"},
}

func newQueueCommand(a *app) *cobra.Command {
	list := &cobra.Command{
		Use: "list", Aliases: []string{"ls"}, Short: "List the queues",
		Example: "  qengine queue list\n  qengine queue list --json",
		Args:    takes(), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return a.withStats(cmd.Context(), func(_ *client.Client, stats *graph.Stats) error { return a.show(stats.Queues, render.Queues(stats)) })
		},
	}
	show := &cobra.Command{
		Use: "show QUEUE", Aliases: []string{"info"}, Short: "Show a queue's figures, settings and selectors",
		Example: "  qengine queue show orders",
		Args:    takes("QUEUE"), ValidArgsFunction: first(a.queueNames), RunE: a.showQueue,
	}
	cmd := &cobra.Command{
		Use: "queue", Aliases: []string{"queues"}, Short: "List, show, declare, update and delete queues",
		Example: `  qengine queue list
  qengine queue declare orders --limit 10_000 --history 1000
  qengine queue update orders --ack-wait 2m
  qengine queue delete orders --move-to archive`,
		Args: subcommandOnly, RunE: list.RunE,
	}
	cmd.AddCommand(list, show, newQueueDeclareCommand(a), newQueueUpdateCommand(a), newQueueDeleteCommand(a))
	return cmd
}

func (a *app) showQueue(cmd *cobra.Command, args []string) error {
	name := args[0]
	return a.withStats(cmd.Context(), func(c *client.Client, stats *graph.Stats) error {
		if err := known(queue.ErrNoQueue, name, stats.Queues); err != nil {
			return err
		}
		declared, err := c.Queue(cmd.Context(), name)
		if err != nil {
			return err
		}
		return a.show(stats.Queues[name], render.Queue(stats, name, declared))
	})
}

func newQueueDeclareCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use: "declare QUEUE", Aliases: []string{"create", "add"},
		Short: "Create a queue, or replace all its settings",
		Example: `  qengine queue declare jobs
  qengine queue declare orders --limit 10_000 --max-attempts 5 --backoff 200ms
  qengine queue declare events --topic --history 1000`,
		Args: takes("QUEUE"), ValidArgsFunction: first(a.queueNames),
		RunE: func(cmd *cobra.Command, args []string) error {
			var settings queue.Config
			if err := cmp.Or(queueSettings.apply(cmd, settings.Set, nil, nil), settings.Check(args[0])); err != nil {
				return usageError{err}
			}
			return a.withEngine(cmd.Context(), func(ctx context.Context, c *client.Client) error {
				before, err := c.Queue(ctx, args[0])
				if err != nil && !errors.Is(err, queue.ErrNoQueue) {
					return err
				}
				return a.declareQueue(ctx, c, args[0], before, settings, err != nil)
			})
		},
	}
	queueSettings.register(cmd)
	completeFlags(cmd, words("hold", "reject", "discard"), "unmatched")
	return cmd
}

func newQueueUpdateCommand(a *app) *cobra.Command {
	var unset []string
	cmd := &cobra.Command{
		Use: "update QUEUE", Aliases: []string{"edit"},
		Short:   "Change some settings of a queue, and keep the rest",
		Example: "  qengine queue update orders --limit 50_000\n  qengine queue update orders --unset ttl --topic=false",
		Args:    takes("QUEUE"), ValidArgsFunction: first(a.queueNames),
		RunE: func(cmd *cobra.Command, args []string) error {
			if !queueSettings.given(cmd) && len(unset) == 0 {
				return usagef("nothing to change: give a setting, such as --limit 50_000")
			}
			return a.withEngine(cmd.Context(), func(ctx context.Context, c *client.Client) error {
				before, err := c.Queue(ctx, args[0])
				if err != nil {
					return err
				}
				var settings queue.Config
				if err := queueSettings.apply(cmd, settings.Set, render.Settings(before), unset); err != nil {
					return err
				}
				return a.declareQueue(ctx, c, args[0], before, settings, false)
			})
		},
	}
	queueSettings.register(cmd)
	cmd.Flags().StringSliceVar(&unset, "unset", nil, "return this `SETTING` to its default; may be repeated")
	completeFlags(cmd, words("hold", "reject", "discard"), "unmatched")
	return cmd
}

func (a *app) declareQueue(ctx context.Context, c *client.Client, name string, before, after queue.Config, created bool) error {
	if err := c.DeclareQueue(ctx, name, after); err != nil {
		return err
	}
	return a.showDeclared("queue", name, created, render.Settings(before), render.Settings(after))
}

// A change is what --json shows of a command that changes one queue or selector.
type change struct {
	Name   string `json:"name"`
	Result string `json:"result"`
}

func (a *app) showDeclared(kind, name string, created bool, before, after []render.Setting) error {
	switch changed := render.Changed(before, after); {
	case created:
		return a.show(change{name, "created"}, fmt.Sprintf("Created %s %s.\n", kind, name))
	case changed == "":
		return a.show(change{name, "unchanged"}, fmt.Sprintf("The %s %s has these settings already.\n", kind, name))
	default:
		return a.show(change{name, "updated"}, fmt.Sprintf("Updated %s %s: %s\n", kind, name, changed))
	}
}

func newQueueDeleteCommand(a *app) *cobra.Command {
	var options queue.DeleteOptions
	cmd := &cobra.Command{
		Use: "delete QUEUE", Aliases: []string{"rm"}, Short: "Delete a queue, and the selectors from and into it",
		Long: `Delete a queue, and the selectors from and into it. What other queues have lent
it goes home. If it has messages of its own, say what becomes of them.`,
		Example: "  qengine queue delete scratch\n  qengine queue delete orders --move-to archive\n  qengine queue delete orders --discard",
		Args:    takes("QUEUE"), ValidArgsFunction: first(a.queueNames),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := conflict(cmd, "move-to", "discard"); err != nil {
				return err
			}
			return a.withEngine(cmd.Context(), func(ctx context.Context, c *client.Client) error {
				err := c.DeleteQueue(ctx, args[0], options)
				if errors.Is(err, queue.ErrNotEmpty) {
					return fmt.Errorf("%w\nAdd --move-to QUEUE to keep them, or --discard", err)
				}
				if err != nil {
					return err
				}
				return a.show(change{args[0], "deleted"}, "Deleted queue "+args[0]+".\n")
			})
		},
	}
	cmd.Flags().StringVar(&options.MoveTo, "move-to", "", "move its messages to this `QUEUE`")
	cmd.Flags().BoolVar(&options.Discard, "discard", false, "discard its messages")
	completeFlags(cmd, a.queueNames, "move-to")
	return cmd
}
