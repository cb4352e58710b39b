package main

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"strings"

	"golang.org/x/term"

	"github.com/queuegraph/qengine/internal/render"
)

const widestProse = 100

// An output is standard output. It remembers its first failure.
type output struct {
	file     *os.File
	terminal bool
	err      error
}

func newOutput(file *os.File) *output { return &output{file: file, terminal: isTerminal(file)} }

func isTerminal(file *os.File) bool { return term.IsTerminal(int(file.Fd())) }

func (o *output) write(text []byte) error {
	if o.err == nil {
		_, o.err = o.file.Write(text)
	}
	return o.err
}

// print writes text for people. Whatever in it could drive a terminal is escaped.
func (o *output) print(text string) error { return o.write([]byte(render.Text(text))) }

func (o *output) printJSON(value any, indent bool) error {
	text, err := render.JSON(value, indent)
	if err != nil {
		return err
	}
	return o.write(text)
}

// proseWidth is where to wrap sentences, or 0 when a program reads them.
func (o *output) proseWidth() int {
	width, _, err := term.GetSize(int(o.file.Fd()))
	if err != nil {
		return 0
	}
	return min(width, widestProse)
}

// show prints value with --json, and otherwise text.
func (a *app) show(value any, text string) error {
	if a.json {
		return a.out.printJSON(value, true)
	}
	return a.out.print(text)
}

// notef tells the user something on standard error, where it mixes with no data.
func notef(format string, args ...any) {
	fmt.Fprintln(os.Stderr, render.Line(fmt.Sprintf(format, args...)))
}

// A noteHandler shows the client's log, which tells of outages, as notes.
type noteHandler struct{}

func (noteHandler) Enabled(_ context.Context, level slog.Level) bool { return level >= slog.LevelInfo }
func (h noteHandler) WithAttrs([]slog.Attr) slog.Handler             { return h }
func (h noteHandler) WithGroup(string) slog.Handler                  { return h }

func (noteHandler) Handle(_ context.Context, r slog.Record) error {
	notef("qengine: %s", strings.TrimPrefix(r.Message, "qengine: "))
	return nil
}
