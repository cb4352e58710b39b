package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/queuegraph/qengine/client"
	"github.com/queuegraph/qengine/credit"
	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/phrase"
	"github.com/queuegraph/qengine/internal/render"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

var selectorSettings = settingFlags{
	{key: "from", usage: "the `QUEUE` that it takes messages from"},
	{key: "move", usage: "lend them to this `QUEUE`, or to @address"},
	{key: "copy", usage: "copy them to this `QUEUE`"},
	{key: "bounce", usage: "move them to this `QUEUE`, with the return address as their address"},
	{key: "match", usage: "only addresses that fit this `PATTERN`, such as 'orders.>'"},
	{key: "filter", usage: "only messages for which this `EXPRESSION` over address, headers and body holds"},
	{key: "when", usage: "only on this `EXCEPTION`: default, overflow or dead-letter"},
	{key: "credit", usage: "lend at most `N` messages at a time (default 1024)"},
	{key: "pay", usage: "`WHEN` it is paid: end, once the message is processed (default), or arrival"},
	{key: "paused", usage: "take nothing until it is resumed", isSwitch: true},
}

func newSelectorCommand(a *app) *cobra.Command {
	list := &cobra.Command{
		Use: "list", Aliases: []string{"ls"}, Short: "List the selectors and consumers",
		Example: "  qengine selector list",
		Args:    takes(), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return a.withStats(cmd.Context(), func(_ *client.Client, stats *graph.Stats) error {
				return a.show(stats.Selectors, render.Selectors(stats))
			})
		},
	}
	show := &cobra.Command{
		Use: "show SELECTOR", Aliases: []string{"info"}, Short: "Show a selector's or consumer's settings and books",
		Example: "  qengine selector show pack",
		Args:    takes("SELECTOR"), ValidArgsFunction: first(a.selectorNames),
		RunE: func(cmd *cobra.Command, args []string) error {
			return a.withStats(cmd.Context(), func(_ *client.Client, stats *graph.Stats) error {
				if err := known(queue.ErrNoSelector, args[0], stats.Selectors); err != nil {
					return err
				}
				return a.show(stats.Selectors[args[0]], render.Selector(stats, args[0]))
			})
		},
	}
	cmd := &cobra.Command{
		Use: "selector", Aliases: []string{"selectors"}, SuggestFor: []string{"consumer", "pause", "resume", "credit"},
		Short: "List, declare, pause and delete selectors, and set their credit",
		Long: `A selector moves, copies or bounces messages from one queue to another. A
consumer is a selector too, whose target is outside the graph.`,
		Example: `  qengine selector list
  qengine selector declare pack --from orders --move packing --credit 32
  qengine selector pause pack
  qengine selector credit pack 256`,
		Args: subcommandOnly, RunE: list.RunE,
	}
	pause := func(paused bool) selectorAction {
		return func(c *client.Client, ctx context.Context, name string) error { return c.SetPaused(ctx, name, paused) }
	}
	cmd.AddCommand(list, show, newSelectorDeclareCommand(a), newSelectorUpdateCommand(a),
		newSelectorActionCommand(a, "pause", "Stop a selector or consumer from taking messages", "paused", pause(true)),
		newSelectorActionCommand(a, "resume", "Let a paused selector or consumer go on", "resumed", pause(false)),
		newSelectorCreditCommand(a),
		newSelectorActionCommand(a, "delete", "Delete a selector or consumer; its unpaid messages return to its queue", "deleted", (*client.Client).DeleteSelector))
	return cmd
}

type selectorAction func(c *client.Client, ctx context.Context, name string) error

func newSelectorActionCommand(a *app, verb, short, result string, act selectorAction) *cobra.Command {
	return &cobra.Command{
		Use: verb + " SELECTOR", Short: short, Example: "  qengine selector " + verb + " pack",
		Args: takes("SELECTOR"), ValidArgsFunction: first(a.selectorNames),
		RunE: func(cmd *cobra.Command, args []string) error {
			return a.withEngine(cmd.Context(), func(ctx context.Context, c *client.Client) error {
				if err := act(c, ctx, args[0]); err != nil {
					return err
				}
				return a.show(change{args[0], result}, fmt.Sprintf("Selector %s is %s.\n", args[0], result))
			})
		},
	}
}

func newSelectorCreditCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use: "credit SELECTOR N", Short: "Set how many messages a selector or consumer may have outstanding",
		Example: "  qengine selector credit pack 256\n  qengine selector credit pack 0     # lend nothing more",
		Args:    takes("SELECTOR", "N"), ValidArgsFunction: first(a.selectorNames),
		RunE: func(cmd *cobra.Command, args []string) error {
			window, err := parseCount(args[1], 0, credit.Max)
			if err != nil {
				return usagef("the credit %w", err)
			}
			return a.withEngine(cmd.Context(), func(ctx context.Context, c *client.Client) error {
				if err := c.SetCredit(ctx, args[0], int(window)); err != nil {
					return err
				}
				return a.show(change{args[0], "updated"}, fmt.Sprintf("Selector %s has a credit of %s.\n", args[0], phrase.Number(window)))
			})
		},
	}
}

func newSelectorDeclareCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use: "declare SELECTOR --from QUEUE --move|--copy|--bounce QUEUE", Aliases: []string{"create", "add"},
		Short: "Create a selector, or replace all its settings",
		Example: `  qengine selector declare pack --from orders --match 'orders.>' --move packing
  qengine selector declare tap --from orders --copy audit
  qengine selector declare poison --from packing --when dead-letter --move failed`,
		Args: takes("SELECTOR"), ValidArgsFunction: first(a.selectorNames),
		RunE: func(cmd *cobra.Command, args []string) error {
			settings := selector.Config{Name: args[0]}
			if err := cmp.Or(selectorSettings.apply(cmd, settings.Set, nil, nil), settings.Check()); err != nil {
				return usageError{err}
			}
			return a.withEngine(cmd.Context(), func(ctx context.Context, c *client.Client) error {
				before, err := c.Selector(ctx, args[0])
				if err != nil && !errors.Is(err, queue.ErrNoSelector) {
					return err
				}
				return a.declareSelector(ctx, c, before, settings, err != nil)
			})
		},
	}
	a.registerSelectorFlags(cmd)
	return cmd
}

func newSelectorUpdateCommand(a *app) *cobra.Command {
	var unset []string
	cmd := &cobra.Command{
		Use: "update SELECTOR", Aliases: []string{"edit"}, Short: "Change some settings of a selector, and keep the rest",
		Long: `Change some settings of a selector, and keep the rest. Its unpaid messages are
recalled only if its source or its target changes.`,
		Example: `  qengine selector update pack --filter 'headers.region == "eu"'
  qengine selector update pack --move packing-2 --unset match`,
		Args: takes("SELECTOR"), ValidArgsFunction: first(a.selectorNames),
		RunE: func(cmd *cobra.Command, args []string) error {
			if !selectorSettings.given(cmd) && len(unset) == 0 {
				return usagef("nothing to change: give a setting, such as --credit 256")
			}
			if slices.ContainsFunc([]string{"move", "copy", "bounce"}, cmd.Flags().Changed) {
				unset = append(unset, "move", "copy", "bounce")
			}
			if cmd.Flags().Changed("copy") {
				unset = append(unset, "credit", "pay")
			}
			return a.withEngine(cmd.Context(), func(ctx context.Context, c *client.Client) error {
				before, err := c.Selector(ctx, args[0])
				if err != nil {
					return err
				}
				if before.Target() == "" {
					return fmt.Errorf("%s is a consumer, whose program sets what it takes: you can pause it, set its credit or delete it", args[0])
				}
				var settings selector.Config
				if err := selectorSettings.apply(cmd, settings.Set, render.Settings(before), unset); err != nil {
					return err
				}
				return a.declareSelector(ctx, c, before, settings, false)
			})
		},
	}
	a.registerSelectorFlags(cmd)
	cmd.Flags().StringSliceVar(&unset, "unset", nil, "return this `SETTING` to its default; may be repeated")
	return cmd
}

func (a *app) registerSelectorFlags(cmd *cobra.Command) {
	selectorSettings.register(cmd)
	completeFlags(cmd, a.queueNames, "from", "move", "copy", "bounce")
	completeFlags(cmd, words("default", "overflow", "dead-letter"), "when")
	completeFlags(cmd, words("end", "arrival"), "pay")
}

func (a *app) declareSelector(ctx context.Context, c *client.Client, before, after selector.Config, created bool) error {
	if err := c.DeclareSelector(ctx, after); err != nil {
		return err
	}
	return a.showDeclared("selector", after.Name, created, render.Settings(before), render.Settings(after))
}
