package main

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/queuegraph/qengine/client"
	"github.com/queuegraph/qengine/internal/phrase"
	"github.com/queuegraph/qengine/internal/render"
	"github.com/queuegraph/qengine/internal/wire"
	"github.com/queuegraph/qengine/queue"
)

const largestPage = 1000

type peekCommand struct {
	*app
	options queue.PeekOptions
	count   int64
	from    uint64
	full    bool
}

func newPeekCommand(a *app) *cobra.Command {
	p := &peekCommand{app: a, count: 10}
	cmd := &cobra.Command{
		Use: "peek QUEUE", SuggestFor: []string{"browse", "history"},
		Short: "Look at waiting messages, or at history, and take nothing",
		Long: `Show a queue's waiting messages, next in line first, or its history of
processed ones, oldest first. Looking changes nothing. With --json each message
is an object on a line of its own.`,
		Example: `  qengine peek orders
  qengine peek orders --lent --id order-17
  qengine peek orders --history --since 15m --count 100
  qengine peek dead-letter --filter 'headers["qengine-reason"] == "rejected"'`,
		Args: takes("QUEUE"), ValidArgsFunction: first(a.queueNames),
		RunE: func(cmd *cobra.Command, args []string) error {
			p.options.From = queue.Position(p.from)
			p.options.History = p.options.History || !p.options.Since.IsZero()
			if p.options.History && p.options.Lent {
				return usagef("history has no lent messages: remove --lent, or --history and --since")
			}
			return a.withEngine(cmd.Context(), func(ctx context.Context, c *client.Client) error { return p.run(ctx, c, args[0]) })
		},
	}
	f := cmd.Flags()
	f.SortFlags = false
	f.VarP(countFlag(&p.count, 1, noLimit), "count", "n", "show at most `N` messages")
	f.BoolVar(&p.options.Lent, "lent", false, "include the messages that are lent and not yet paid for")
	f.BoolVar(&p.options.History, "history", false, "show processed messages instead")
	f.Var(timeFlag(&p.options.Since, -1), "since", "show history from this `TIME`, or from a duration ago")
	f.Var(parsed[uint64]{&p.from, parsePosition}, "from", "start at this `POSITION`")
	f.StringVar(&p.options.ID, "id", "", "only the message with this `ID`")
	triggerFlags(cmd, &p.options.Match, &p.options.Filter)
	f.BoolVar(&p.full, "full", false, "show long bodies whole")
	return cmd
}

func (p *peekCommand) run(ctx context.Context, c *client.Client, name string) error {
	var shown int64
	for more := true; more && shown < p.count; {
		p.options.Count = int(min(p.count-shown, largestPage))
		page, err := c.Peek(ctx, name, p.options)
		if err != nil {
			return err
		}
		for i := range page.Entries {
			if err := p.print(&page.Entries[i], shown == 0); err != nil {
				return err
			}
			shown++
		}
		p.options.From, more = page.Next, page.Next != 0
	}
	switch {
	case p.json:
	case shown == 0:
		notef("%s", p.whyNothing(ctx, c, name))
	case p.options.From != 0 && p.options.ID == "":
		notef("There may be more: add --from %d to go on.", p.options.From)
	}
	return nil
}

func (p *peekCommand) print(e *queue.Entry, isFirst bool) error {
	if p.json {
		e.Message = wire.WithoutNulls(e.Message)
		return p.out.printJSON(struct {
			*queue.Entry
			Text *string `json:"text,omitempty"`
		}{e, textOf(e.Body)}, false)
	}
	text := "\n" + render.Entry(e, time.Now(), p.full)
	if isFirst {
		text = strings.TrimPrefix(text, "\n")
	}
	return p.out.print(text)
}

func (p *peekCommand) whyNothing(ctx context.Context, c *client.Client, name string) string {
	stats, _ := c.Stats(ctx) // without them, the plain answer still holds
	q, found := stats.Queues[name]
	narrowed := p.options.ID+p.options.Match+p.options.Filter != "" || p.from != 0 || !p.options.Since.IsZero()
	switch {
	case p.options.History && found && q.Config.History == 0:
		return fmt.Sprintf("%s keeps no history. To keep some from now on: %s", name, phrase.Command("queue update", name, "--history", "1000"))
	case p.options.History && narrowed:
		return "Nothing in the history of " + name + " matches."
	case p.options.History:
		return "The history of " + name + " is empty."
	}
	text := "Nothing is waiting in " + name + "."
	if narrowed {
		text = "Nothing that waits in " + name + " matches."
	}
	if q.Outstanding > 0 && !p.options.Lent {
		text += " Add --lent for the " + phrase.Number(q.Outstanding) + " outstanding."
	}
	return text
}
