package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"syscall"
	"time"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/queuegraph/qengine/client"
	"github.com/queuegraph/qengine/credit"
	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/internal/cli"
	"github.com/queuegraph/qengine/internal/phrase"
	"github.com/queuegraph/qengine/internal/render"
	"github.com/queuegraph/qengine/internal/wire"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

const mostConcurrency = 1024

type subCommand struct {
	*app
	plan                              cli.Subscription
	consumer                          edge.ConsumerConfig
	command, forward                  string
	credit, concurrency, rejectStatus int64
	copy, move, raw, declare          bool
}

func newSubCommand(a *app) *cobra.Command {
	s := &subCommand{app: a, concurrency: 1}
	cmd := &cobra.Command{
		Use: "sub QUEUE", Aliases: []string{"consume"}, SuggestFor: []string{"subscribe", "receive", "get", "tail"},
		Short: "Consume messages: print them, or run a command for each",
		Long: `Consume messages, and print one body a line. A message is acknowledged only
once it is written out. Into a file or a pipe go the exact bytes; on a terminal,
control characters are escaped.

With --exec, a shell command runs for each message, with the body as its
standard input. Success acknowledges the message, and failure has it retried.
The environment has QENGINE_MESSAGE_ID, _QUEUE, _ADDRESS, _RETURN_ADDRESS,
_GROUP, _ATTEMPT and _HEADERS (as JSON). With --forward, what the command prints
is published in the same commit as the acknowledgement.`,
		Example: `  qengine sub orders --count 10
  qengine sub orders --idle 2s > orders.txt           # drain the queue
  qengine sub orders --copy --match 'orders.eu.>'     # watch, and take nothing
  qengine sub orders --start oldest --json            # replay its history
  qengine sub jobs --name resizer --concurrency 4 --exec './resize.sh'
  qengine sub photos --exec './thumbnail.sh' --forward thumbnails`,
		Args: takes("QUEUE"), ValidArgsFunction: first(a.queueNames), RunE: s.run,
	}
	f := cmd.Flags()
	f.SortFlags = false
	f.VarP(countFlag(&s.plan.Count, 1, noLimit), "count", "n", "end after `N` messages, and take no more than that")
	f.Var(positiveDurationFlag(&s.plan.Idle), "idle", "end when nothing has come for this `DURATION`")
	f.BoolVar(&s.raw, "raw", false, "print no line feed after a body")
	f.StringVar(&s.command, "exec", "", "run this shell `COMMAND` for each message")
	f.Var(countFlag(&s.concurrency, 1, mostConcurrency), "concurrency", "with --exec, run up to `N` commands at once")
	f.Var(countFlag(&s.rejectStatus, 1, 255), "reject-status", "with --exec, dead-letter a message at once when the command exits with `N`")
	f.StringVar(&s.forward, "forward", "", "with --exec, publish what the command prints to this `QUEUE`, atomically with the ack")
	triggerFlags(cmd, &s.consumer.Match, &s.consumer.Filter)
	f.BoolVar(&s.copy, "copy", false, "receive copies of what arrives, and leave the messages to others")
	f.BoolVar(&s.move, "move", false, "take messages even from a topic")
	f.Var(parsed[edge.Start]{&s.consumer.Start, parseStart}, "start", "copy from history first, at this `PLACE`: oldest, a position, a time, or a duration ago")
	f.StringVar(&s.consumer.Name, "name", "", "a durable consumer's `NAME`: messages wait for it while it is away")
	f.Var(countFlag(&s.credit, 1, credit.Max), "credit", "have at most `N` messages in hand (default 4096; with --exec, the concurrency)")
	f.BoolVar(&s.declare, "declare", false, "create the queue if it does not exist")
	completeFlags(cmd, words("oldest"), "start")
	completeFlags(cmd, a.selectorNames, "name")
	completeFlags(cmd, a.queueNames, "forward")
	return cmd
}

func parseStart(text string) (edge.Start, error) {
	if strings.EqualFold(text, "oldest") {
		return edge.Start{Oldest: true}, nil
	}
	if position, err := parsePosition(text); err == nil {
		return edge.Start{Position: queue.Position(position), Oldest: position == 0}, nil
	}
	t, err := parseTime(text, -1)
	if err != nil {
		err = errors.New("use oldest, a position that `qengine peek --history` shows, a duration ago such as 15m, or a time such as '2030-01-31 09:00'")
	}
	return edge.Start{Time: t}, err
}

func (s *subCommand) run(cmd *cobra.Command, args []string) error {
	err := cmp.Or(conflict(cmd, "copy", "move"), conflict(cmd, "start", "move"), conflict(cmd, "raw", "json"), conflict(cmd, "raw", "exec"),
		conflict(cmd, "json", "exec"), needs(cmd, "concurrency", "exec"), needs(cmd, "reject-status", "exec"), needs(cmd, "forward", "exec"))
	if err != nil {
		return err
	}
	if cmd.Flags().Changed("exec") && strings.TrimSpace(s.command) == "" {
		return usagef("--exec is empty, which would acknowledge every message unread: give a command")
	}
	if err := s.consumer.Check(); err != nil {
		return usageError{err}
	}
	return s.withEngine(cmd.Context(), func(ctx context.Context, c *client.Client) error {
		if cmd.Flags().Changed("forward") { // before any command has done work that could not be kept
			if err := cmp.Or(queue.CheckName(s.forward), checkDestination(ctx, c, s.forward)); err != nil {
				return fmt.Errorf("--forward: %w", err)
			}
		}
		consumer, err := s.attach(ctx, c, args[0])
		if err != nil {
			return err
		}
		if s.out.terminal && isTerminal(os.Stderr) && s.plan.Count == 0 && s.plan.Idle == 0 {
			notef("Consuming %s: end it with Ctrl-C.", args[0])
		}
		err = s.consume(ctx, c, consumer)
		if missed := consumer.Missed(); missed > 0 {
			notef("Missed %s that came faster than this could take them: raise --credit.", phrase.Count(missed, "message"))
		}
		return err
	})
}

func (s *subCommand) attach(ctx context.Context, c *client.Client, name string) (*edge.Consumer, error) {
	settings, err := c.Queue(ctx, name)
	if s.declare && errors.Is(err, queue.ErrNoQueue) {
		s.consumer.Declare, err = &queue.Config{}, nil
	}
	if err != nil {
		return nil, err
	}
	s.plan.AckWait = settings.WithDefaults().AckWait
	s.plan.Copies = s.copy || s.consumer.Start != edge.Start{} || settings.Topic && !s.move
	if s.plan.Copies && s.forward != "" {
		return nil, usagef("--forward acknowledges a message, and a copy needs no ack: remove --copy and --start, or on a topic add --move")
	}
	if s.plan.Copies {
		s.consumer.Operation, s.consumer.Credit = selector.Copy, int(s.credit)
		return c.Consume(ctx, name, s.consumer)
	}
	window := cmp.Or(s.credit, cli.PrintCredit)
	if s.command != "" {
		window = cmp.Or(s.credit, s.concurrency) // what it cannot start on is left to other workers
	}
	s.plan.Window = int(min(window, cmp.Or(s.plan.Count, window)))
	s.consumer.Operation, s.consumer.Credit = selector.Move, s.plan.Window
	return c.Consume(ctx, name, s.consumer)
}

func (s *subCommand) consume(ctx context.Context, c *client.Client, consumer *edge.Consumer) error {
	if s.command != "" {
		return s.plan.Exec(ctx, consumer, cli.Job{
			Command: s.command, Concurrency: int(s.concurrency), RejectStatus: int(s.rejectStatus), Stdout: os.Stdout, Stderr: os.Stderr,
			Forward: s.forward, MaxBodyBytes: c.MaxBodyBytes(),
			OnFailure: func(d *edge.Delivery, err error) { notef("qengine: message %s, attempt %d: %v", d.ID, d.Attempt, err) },
		})
	}
	tuneForStreaming()
	err := s.plan.Print(ctx, consumer, s.out.file, s.format)
	if failure := (*os.PathError)(nil); errors.As(err, &failure) && errors.Is(failure, syscall.EPIPE) {
		return nil // the reader has had enough
	}
	return err
}

// A printedDelivery is a delivery as --json shows it.
type printedDelivery struct {
	queue.Message
	Text      *string        `json:"text,omitempty"`
	Attempt   int            `json:"attempt"`
	Position  queue.Position `json:"position,string"`
	Published time.Time      `json:"published"`
}

// textOf returns a body that is text, so that JSON can show it beside its base64.
func textOf(body []byte) *string {
	if !utf8.Valid(body) {
		return nil
	}
	return new(string(body))
}

func (s *subCommand) format(out []byte, d *edge.Delivery) ([]byte, error) {
	switch {
	case s.json:
		line, err := render.JSON(printedDelivery{wire.WithoutNulls(d.Message), textOf(d.Body), d.Attempt, d.Position, d.Published}, false)
		return append(out, line...), err
	case s.out.terminal:
		out = append(out, render.Text(string(d.Body))...)
	default:
		out = append(out, d.Body...)
	}
	if !s.raw {
		out = append(out, '\n')
	}
	return out, nil
}
