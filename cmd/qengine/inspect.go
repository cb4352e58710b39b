package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/queuegraph/qengine/client"
	"github.com/queuegraph/qengine/credit"
	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/phrase"
	"github.com/queuegraph/qengine/internal/render"
)

func newWhyCommand(a *app) *cobra.Command {
	var id string
	cmd := &cobra.Command{
		Use: "why [QUEUE]", SuggestFor: []string{"explain", "doctor"},
		Short: "Say why a queue, or one message, is not moving",
		Long: `Follow a queue's debts downstream to whatever holds its messages up, and say what
would fix it. With --id, say where one message is and who is owed for it.
Without a queue, list every bottleneck in the graph.`,
		Example: "  qengine why orders\n  qengine why orders --id order-17\n  qengine why",
		Args:    takes("[QUEUE]"), ValidArgsFunction: first(a.queueNames),
		RunE: func(cmd *cobra.Command, args []string) error {
			oneMessage := cmd.Flags().Changed("id")
			if oneMessage && len(args) == 0 {
				return usagef("--id needs the QUEUE that the message was published to")
			}
			return a.withEngine(cmd.Context(), func(ctx context.Context, c *client.Client) (err error) {
				var e graph.Explanation
				switch {
				case oneMessage:
					e, err = c.WhyMessage(ctx, args[0], id)
				case len(args) == 1:
					e, err = c.Why(ctx, args[0])
				default:
					e, err = whyAnything(ctx, c)
				}
				if err != nil {
					return err
				}
				if oneMessage && e.Message == nil {
					return cmp.Or(a.show(e, ""), errors.New(e.Summary))
				}
				return a.show(e, render.Explanation(e, a.out.proseWidth()))
			})
		},
	}
	cmd.Flags().StringVar(&id, "id", "", "explain the message with this `ID`")
	return cmd
}

func whyAnything(ctx context.Context, c *client.Client) (graph.Explanation, error) {
	stats, err := c.Stats(ctx)
	e := graph.Explanation{Findings: stats.Bottlenecks(), Summary: "The engine holds " + phrase.Count(stats.Totals.Held, "message") + "."}
	if len(e.Findings) == 0 {
		e.Summary += " Nothing is held up."
	}
	return e, err
}

func newStatsCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use: "stats [QUEUE]", SuggestFor: []string{"status", "info", "list", "ls"},
		Short: "Show every queue, selector and producer, or one queue in full",
		Long: `Show every queue, selector and producer, or one queue in full. A queue's waiting
messages are not lent; its outstanding ones are lent and not yet paid for.`,
		Example: "  qengine stats\n  qengine stats orders\n  qengine stats --json | jq .queues.orders.waiting",
		Args:    takes("[QUEUE]"), ValidArgsFunction: first(a.queueNames),
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 1 {
				return a.showQueue(cmd, args)
			}
			return a.withStats(cmd.Context(), func(_ *client.Client, stats *graph.Stats) error { return a.show(stats, render.Stats(stats)) })
		},
	}
}

func newAuditCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use: "audit", Short: "Recount the store, and check that the books balance",
		Long: `Recount the messages and loans in the store, and compare them with the books of
every selector and of the engine. The exit status is 1 unless they balance.`,
		Example: "  qengine audit\n  qengine audit --json",
		Args:    takes(), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return a.withEngine(cmd.Context(), func(ctx context.Context, c *client.Client) error {
				audit, err := c.Audit(ctx)
				if err != nil {
					return err
				}
				return a.showAudit(audit)
			})
		},
	}
}

func (a *app) showAudit(audit credit.Audit) error {
	var verdict error
	var text strings.Builder
	if audit.Balanced {
		text.WriteString("The books are balanced.\n")
	} else {
		verdict = errors.New("the books do not balance: keep a copy of the data folder, and report this as a fault")
	}
	for _, problem := range audit.Problems {
		text.WriteString("mismatch: " + render.Line(problem) + "\n")
	}
	fmt.Fprintf(&text, "%s\nRecounted %s, %s and %s.\n", render.Totals(audit.Totals),
		phrase.Count(audit.Queues, "queue"), phrase.Count(audit.Selectors, "selector"), phrase.Count(audit.Loans, "outstanding loan"))
	return cmp.Or(verdict, a.show(audit, text.String()))
}
