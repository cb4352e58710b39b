package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/queuegraph/qengine/client"
	"github.com/queuegraph/qengine/internal/cli"
	"github.com/queuegraph/qengine/internal/phrase"
	"github.com/queuegraph/qengine/internal/progress"
	"github.com/queuegraph/qengine/internal/textin"
	"github.com/queuegraph/qengine/queue"
)

func (p *pubCommand) publishLines(ctx context.Context, c *client.Client, name string) error {
	// A mistyped name would otherwise fill dead-letter with all that the pipeline holds.
	if err := checkDestination(ctx, c, name); err != nil {
		return p.report(name, cli.Tally{Through: p.skip}, err)
	}
	tuneForStreaming()
	input := &countedInput{file: os.Stdin}
	lines := textin.NewLines(input, c.MaxBodyBytes())
	if p.raw {
		lines = textin.NewRawLines(input, c.MaxBodyBytes())
	}
	pump := &cli.LinePump{Queue: name, Envelope: p.envelope, Options: p.options(), Skip: p.skip}

	stop := func() {}
	if !isTerminal(os.Stdin) {
		stop = progress.Start(os.Stderr, progress.Task{Label: "Publishing", Unit: "line", Poll: func(context.Context) progress.State {
			confirmed, sent := pump.Progress()
			state := progress.State{Done: confirmed, Fraction: input.fraction() * float64(confirmed) / float64(max(sent, 1))}
			if sent > confirmed {
				state.IfStalled = "waiting; to see for what: " + phrase.Command("why", name)
			}
			return state
		}})
	}
	tally, err := pump.Run(ctx, c, lines)
	stop()
	if line := pump.FirstNotUTF8(); line > 0 && !p.raw {
		notef("warning: line %d is not UTF-8, and such lines are sent as they are: convert text with iconv first, or add --raw if you mean these bytes", line)
	}
	return p.report(name, tally, err)
}

// checkDestination reports a name that is neither a queue's nor under a mailbox.
func checkDestination(ctx context.Context, c *client.Client, name string) error {
	_, err := c.Queue(ctx, name)
	for prefix := name; errors.Is(err, queue.ErrNoQueue) && strings.Contains(prefix, "."); {
		prefix = prefix[:strings.LastIndexByte(prefix, '.')]
		if settings, _ := c.Queue(ctx, prefix); settings.Mailbox {
			return nil
		}
	}
	return err
}

func (p *pubCommand) report(name string, t cli.Tally, failure error) error {
	var unusual []string
	for _, part := range []struct {
		count int64
		text  string
	}{{t.Duplicate, "duplicate"}, {t.Diverted, "diverted by an exception"}, {t.Discarded, "discarded as unroutable"}} {
		if part.count > 0 {
			unusual = append(unusual, phrase.Number(part.count)+" "+part.text)
		}
	}
	summary := phrase.Count(t.Confirmed, "line") + " confirmed by " + name
	if len(unusual) > 0 {
		summary += " (" + strings.Join(unusual, ", ") + ")"
	}
	if failure == nil && !p.json {
		notef("%s.", summary)
		return nil
	}
	if p.json {
		if err := p.out.printJSON(t, true); failure == nil {
			return err
		}
	}
	if errors.Is(failure, context.Canceled) {
		failure = interruption{"interrupted"}
	}
	return fmt.Errorf("%w\n%s", failure, summary+p.advice(t, failure))
}

// advice says which lines are in, and how to go on without a gap.
func (p *pubCommand) advice(t cli.Tally, failure error) string {
	unbroken := t.Through - p.skip
	later := t.Confirmed - unbroken
	text := "."
	switch {
	case later > 0:
		text = fmt.Sprintf(": %s before line %d, and %s after it that %s already on the way.",
			phrase.Number(unbroken), t.Through+1, phrase.Number(later), phrase.Choose(later, "was", "were"))
	case unbroken > 1:
		text = fmt.Sprintf(": lines %d to %d.", p.skip+1, t.Through)
	}
	if t.Unknown > 0 {
		text += fmt.Sprintf(" %s more got no answer, and may have been stored.", phrase.Number(t.Unknown))
	}
	if errors.Is(failure, queue.ErrTooLarge) && later+t.Unknown+t.Refused == 0 {
		text += fmt.Sprintf("\nTo go on without line %d, give the same input and --skip %[1]d.", t.Through+1)
	}
	if t.Through == 0 {
		return text
	}
	text += "\nTo go on from line " + strconv.FormatInt(t.Through+1, 10) + ", give the same input and --skip " + strconv.FormatInt(t.Through, 10) + "."
	if later+t.Unknown > 0 && p.envelope.ID == "" {
		text += " That may store some lines twice, which --id prevents when it is given from the start."
	}
	return text
}

// A countedInput knows what part of a file has been read.
type countedInput struct {
	file *os.File
	read atomic.Int64
}

func (c *countedInput) Read(p []byte) (int, error) {
	n, err := c.file.Read(p)
	c.read.Add(int64(n))
	return n, err
}

// fraction is 0 for a pipe, whose size is not known.
func (c *countedInput) fraction() float64 {
	info, err := c.file.Stat()
	if err != nil || !info.Mode().IsRegular() {
		return 0
	}
	return progress.Part(c.read.Load(), info.Size()).Fraction
}
