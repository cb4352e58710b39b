package main

import (
	"context"
	"errors"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/queuegraph/qengine/client"
	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/cliscreen"
	"github.com/queuegraph/qengine/internal/render"
)

const shortestInterval = 100 * time.Millisecond

type topCommand struct {
	*app
	interval time.Duration
	count    int64
}

func newTopCommand(a *app) *cobra.Command {
	t := &topCommand{app: a, interval: time.Second}
	cmd := &cobra.Command{
		Use: "top", SuggestFor: []string{"watch", "monitor"},
		Short: "Watch queues, rates and bottlenecks, live",
		Long: `Watch queues, rates and bottlenecks, live. Keys: q quits, s sorts by name or by
depth, and the arrows, j, k and the page keys scroll.

Into a file or a pipe, and with --count, it prints one frame after another. With
--json it prints the engine's stats, one object a line.`,
		Example: "  qengine top\n  qengine top --interval 5s --count 12 > minute.txt",
		Args:    takes(), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if t.interval < shortestInterval {
				return usagef("--interval %s is too short: use %s or more", t.interval, shortestInterval)
			}
			watch := t.print
			if a.out.terminal && isTerminal(os.Stdin) && os.Getenv("TERM") != "dumb" && !a.json && t.count == 0 {
				watch, a.logger = t.live, nil // the screen has a line of its own for an outage
			}
			if err := a.withEngine(cmd.Context(), watch); !errors.Is(err, context.Canceled) {
				return err
			}
			return nil
		},
	}
	cmd.Flags().Var(durationFlag(&t.interval), "interval", "the `DURATION` between frames")
	cmd.Flags().VarP(countFlag(&t.count, 1, noLimit), "count", "n", "print `N` frames, and end")
	return cmd
}

func (t *topCommand) print(ctx context.Context, c *client.Client) error {
	earlier, err := c.Stats(ctx)
	tick := time.Tick(t.interval)
	for frames := int64(0); err == nil && (t.count == 0 || frames < t.count); frames++ {
		select {
		case <-tick:
		case <-ctx.Done():
			return nil
		}
		var now graph.Stats
		if now, err = c.Stats(ctx); err == nil {
			err = t.printFrame(&earlier, &now)
		}
		earlier = now
	}
	return err
}

func (t *topCommand) printFrame(earlier, now *graph.Stats) error {
	if t.json {
		return t.out.printJSON(now, false)
	}
	var frame strings.Builder
	frame.WriteString(now.Time.Local().Format(time.DateTime) + "   ")
	for _, row := range render.Top(earlier, now, false, 0) {
		frame.WriteString(row.Text + "\n")
	}
	return t.out.print(frame.String() + "\n")
}

// A sample is one answer to a request for stats.
type sample struct {
	stats graph.Stats
	err   error
}

// sample asks on its own goroutine, so that keys work while the engine is slow or away.
func (t *topCommand) sample(ctx context.Context, c *client.Client, samples chan<- sample) {
	for tick := time.Tick(t.interval); ; {
		asking, cancel := context.WithTimeout(ctx, max(t.interval, 2*time.Second))
		stats, err := c.Stats(asking)
		cancel()
		select {
		case samples <- sample{stats, err}:
		case <-ctx.Done():
			return
		}
		select {
		case <-tick:
		case <-ctx.Done():
			return
		}
	}
}

func (t *topCommand) live(ctx context.Context, c *client.Client) error {
	screen, err := cliscreen.Open(os.Stdin, os.Stdout)
	if err != nil {
		return err
	}
	defer screen.Close()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	samples := make(chan sample)
	go t.sample(ctx, c, samples)

	var earlier, now *graph.Stats
	var trouble []render.Row
	var byName bool
	for {
		select {
		case s := <-samples:
			if trouble = nil; s.err != nil {
				trouble = []render.Row{{Text: render.Line("No answer from the engine; these figures are old. " + s.err.Error()), Style: render.Alarm}}
			} else {
				earlier, now = now, &s.stats
			}
		case key := <-screen.Keys():
			if key == cliscreen.Quit {
				return nil
			}
			byName = byName != (key == "s")
			screen.Scroll(key)
		case <-screen.Resized():
		case <-ctx.Done():
			return nil
		}
		rows, title := trouble, "qengine top"
		if now != nil {
			rows, title = append(rows, render.Top(earlier, now, byName, screen.Width())...), title+"  "+now.Time.Local().Format(time.TimeOnly)
		}
		if err := screen.Draw(title+"   q quit   s sort   ↑↓ scroll", rows); err != nil {
			return err
		}
	}
}
