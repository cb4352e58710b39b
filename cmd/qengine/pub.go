package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/queuegraph/qengine/client"
	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/internal/cli"
	"github.com/queuegraph/qengine/internal/phrase"
	"github.com/queuegraph/qengine/queue"
)

type pubCommand struct {
	*app
	envelope          queue.Message
	priority, skip    int64
	headers           []string
	lines, raw        bool
	noWait, untilPaid bool
}

func newPubCommand(a *app) *cobra.Command {
	p := &pubCommand{app: a}
	cmd := &cobra.Command{
		Use: "pub QUEUE [BODY]", Aliases: []string{"publish"}, SuggestFor: []string{"send", "put", "push"},
		Short: "Publish a message, or one for each line of input",
		Long: `Publish BODY, or else all of standard input, byte for byte, as one message.
It waits while the queue is full, and ends once the message is on disk.

With --lines each line of standard input is a message, empty ones too. A
byte-order mark, UTF-16 and CRLF are read as the text that they stand for,
unless you add --raw. If it fails, it says exactly which lines were confirmed.`,
		Example: `  qengine pub orders '{"sku": 17}' --address orders.eu -H Region=eu
  qengine pub images < photo.jpg
  qengine pub logs --lines < access.log
  qengine pub logs --lines --id monday < access.log   # safe to repeat
  qengine pub jobs 'send reminder' --delay 2h --ttl 1d --priority 5`,
		Args: takes("QUEUE", "[BODY]"), ValidArgsFunction: first(a.queueNames), RunE: p.run,
	}
	f, m := cmd.Flags(), &p.envelope
	f.SortFlags = false
	f.BoolVar(&p.lines, "lines", false, "publish each line of standard input as a message")
	f.BoolVar(&p.raw, "raw", false, "with --lines, split at LF and keep every other byte")
	f.Var(countFlag(&p.skip, 0, noLimit), "skip", "with --lines, pass over the first `N` lines")
	f.StringVar(&m.ID, "id", "", "the message's `ID`, stored once within the dedupe window; with --lines, ID-1, ID-2 and so on")
	f.StringVar(&m.Address, "address", "", "the `ADDRESS` that selectors match (default: the queue's name)")
	f.StringVar(&m.ReturnAddress, "return-address", "", "the `ADDRESS` for replies and bounces")
	f.StringArrayVarP(&p.headers, "header", "H", nil, "a header, as `NAME=VALUE` or 'NAME: VALUE'; may be repeated")
	f.StringVar(&m.Group, "group", "", "messages of one `GROUP` are processed in order, one at a time")
	f.Var(countFlag(&p.priority, 0, queue.MaxPriority), "priority", "`N` from 0 to 9; higher goes first")
	f.Var(durationFlag(&m.TTL), "ttl", "expire after this `DURATION`")
	f.Var(durationFlag(&m.Delay), "delay", "deliver only after this `DURATION`")
	f.Var(timeFlag(&m.NotBefore, +1), "not-before", "deliver only after this `TIME`, such as '2030-01-31 09:00'")
	f.BoolVar(&p.noWait, "no-wait", false, "do not wait for room in a full queue")
	f.BoolVar(&p.untilPaid, "until-paid", false, "end only once the message has been processed, at the far end of the graph")
	return cmd
}

func (p *pubCommand) run(cmd *cobra.Command, args []string) error {
	if p.lines && len(args) == 2 {
		return usagef("--lines reads standard input and takes no BODY: for a file, write `%s`", phrase.Command("pub", args[0], "--lines")+" < FILE")
	}
	if err := cmp.Or(needs(cmd, "skip", "lines"), p.fillEnvelope(), queue.CheckName(args[0])); err != nil {
		return err
	}
	return p.withEngine(cmd.Context(), func(ctx context.Context, c *client.Client) (err error) {
		if len(args) == 2 {
			p.envelope.Body = []byte(args[1])
			return p.publishOne(ctx, c, args[0])
		}
		if isTerminal(os.Stdin) {
			notef("Reading standard input: end it with Ctrl-D.")
		}
		if p.lines {
			return p.publishLines(ctx, c, args[0])
		}
		if p.envelope.Body, err = readBody(ctx, c.MaxBodyBytes()); err != nil {
			return err
		}
		return p.publishOne(ctx, c, args[0])
	})
}

func (p *pubCommand) fillEnvelope() error {
	p.envelope.Priority = int(p.priority)
	for _, header := range p.headers {
		cut := strings.IndexAny(header, "=:")
		if cut < 0 {
			return usagef("--header %.60q has no value: write NAME=VALUE", header)
		}
		if p.envelope.Headers == nil {
			p.envelope.Headers = queue.Headers{}
		}
		p.envelope.Headers.Add(header[:cut], strings.TrimSpace(header[cut+1:]))
	}
	if err := p.envelope.Check(0); err != nil {
		return usageError{err}
	}
	return nil
}

func (p *pubCommand) options() []edge.PublishOption {
	var options []edge.PublishOption
	if !p.noWait {
		options = append(options, edge.WaitForRoom())
	}
	if p.untilPaid {
		options = append(options, edge.WaitUntilPaid())
	}
	return options
}

// readBody reads all of standard input, unless ctx ends first.
func readBody(ctx context.Context, limit int) ([]byte, error) {
	var body []byte
	read := make(chan error, 1)
	go func() {
		var err error
		body, err = io.ReadAll(io.LimitReader(os.Stdin, int64(limit)+1))
		read <- err
	}()
	select {
	case <-ctx.Done():
		return nil, ctx.Err()
	case err := <-read:
		if len(body) > limit {
			err = queue.ErrTooLarge.Withf("standard input is larger than the limit of %s for one message: add --lines for a message a line, or serve with a larger --max-body", phrase.Bytes(int64(limit)))
		}
		return body, err
	}
}

func (p *pubCommand) publishOne(ctx context.Context, c *client.Client, name string) error {
	hint := time.AfterFunc(2*time.Second, func() {
		if isTerminal(os.Stderr) {
			notef("Still waiting. To see for what: %s", phrase.Command("why", name))
		}
	})
	receipt, err := c.Publish(ctx, name, p.envelope, p.options()...)
	hint.Stop()
	switch interrupted := errors.Is(err, context.Canceled); {
	case interrupted && receipt.Outcome != "":
		return interruption{fmt.Sprintf("interrupted: message %s is %s, and not yet paid for", receipt.ID, receipt.Outcome)}
	case cli.InDoubt(err), interrupted && len(p.options()) == 0:
		return fmt.Errorf("%w\nThe message may have been stored. With --id, sending it again is safe", err)
	case interrupted:
		return interruption{"interrupted: the message was not stored"}
	case err != nil:
		return err
	}
	meaning := map[queue.Outcome]string{
		queue.Duplicate: ": the queue has seen this id, and stored nothing",
		queue.Diverted:  ": an exception took it to another queue",
		queue.Discarded: ": nothing matches it, and the queue discards such messages",
	}
	return p.show(receipt, fmt.Sprintf("%s %s%s\n", receipt.Outcome, receipt.ID, meaning[receipt.Outcome]))
}

// An interruption says how far a command had got when the user stopped it.
type interruption struct{ message string }

func (i interruption) Error() string { return i.message }
func (i interruption) Unwrap() error { return context.Canceled }
