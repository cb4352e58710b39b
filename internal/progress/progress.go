// Package progress shows, on one line of a terminal, how a long run is going.
// A short run, or one whose output is not a terminal, shows nothing.
package progress

import (
	"context"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"golang.org/x/term"

	"github.com/queuegraph/qengine/internal/phrase"
	"github.com/queuegraph/qengine/internal/render"
)

const (
	firstAfter   = 500 * time.Millisecond
	every        = 200 * time.Millisecond
	stalledAfter = 2 * time.Second
	barCells     = 20
	eraseLine    = "\r\x1b[K"
)

// Bytes is the Unit of a run that counts bytes.
const Bytes = "byte"

// A Task describes a run.
type Task struct {
	Label string // such as "Publishing"
	Unit  string // what Done counts, in the singular
	// Poll says how far the run is. It is called a few times a second, from
	// another goroutine, and only while there is a terminal to show it on.
	Poll func(ctx context.Context) State
}

// A State is how far a run is.
type State struct {
	Done int64
	// Fraction is the part of the whole that is done, from 0 to 1, or 0 if that is not known.
	Fraction float64
	// IfStalled is shown in place of the rate once Done has stood still for a while.
	IfStalled string
}

// Part returns the State of a run that has done so much of total, which is 0 if not known.
func Part(done, total int64) State {
	if total <= 0 {
		return State{Done: done}
	}
	return State{Done: done, Fraction: float64(done) / float64(total)}
}

// Start shows the task on out, if that is a terminal, until stop is called.
// stop erases the line and returns when nothing more will be written. It may be called again.
func Start(out *os.File, task Task) (stop func()) {
	fd := int(out.Fd())
	if !term.IsTerminal(fd) || os.Getenv("TERM") == "dumb" {
		return func() {}
	}
	return start(out, task, func() int {
		if width, _, err := term.GetSize(fd); err == nil && width > 0 {
			return width
		}
		return 80
	})
}

func start(out io.Writer, task Task, width func() int) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		began, shown := time.Now(), false
		moved, last := began, int64(0)
		for wait := firstAfter; ; wait = every {
			select {
			case <-time.After(wait):
			case <-ctx.Done():
				if shown {
					fmt.Fprint(out, eraseLine)
				}
				return
			}
			state := task.Poll(ctx)
			if state.Done != last {
				moved, last = time.Now(), state.Done
			}
			line := describe(task, state, time.Since(began), time.Since(moved) >= stalledAfter)
			fmt.Fprint(out, eraseLine+render.Cut(render.Line(line), width()-1))
			shown = true
		}
	}()
	return func() {
		cancel()
		<-ended
	}
}

func describe(task Task, state State, elapsed time.Duration, stalled bool) string {
	amount, rate := phrase.Count(state.Done, task.Unit), int64(float64(state.Done)/elapsed.Seconds())
	pace := phrase.Number(rate) + "/s"
	if task.Unit == Bytes {
		amount, pace = phrase.Bytes(state.Done), phrase.Bytes(rate)+"/s"
	}
	if stalled && state.IfStalled != "" {
		return fmt.Sprintf("%s  %s  %s", task.Label, amount, state.IfStalled)
	}
	if state.Fraction <= 0 {
		return fmt.Sprintf("%s  %s  %s  %s", task.Label, amount, pace, phrase.Duration(elapsed.Round(time.Second)))
	}
	fraction := min(state.Fraction, 1)
	filled, left := int(fraction*barCells), time.Duration(float64(elapsed)*(1-fraction)/fraction)
	return fmt.Sprintf("%s  [%s%s] %3d%%  %s  %s  %s left", task.Label, strings.Repeat("#", filled), strings.Repeat("-", barCells-filled),
		int(fraction*100), amount, pace, phrase.Duration(max(left.Round(time.Second), time.Second)))
}
