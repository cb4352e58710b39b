package config

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/queuegraph/qengine/queue"
)

const (
	mostMistakes   = 100
	longestMistake = 1000
)

// A Mistake is one thing wrong with a graph file, and its likely fix.
type Mistake struct {
	File    string `json:"file"`
	Line    int    `json:"line"`
	Message string `json:"message"`
}

// Mistakes lists what is wrong with a graph file, by line. It matches [queue.ErrInvalid].
type Mistakes []Mistake

// Error returns a line for each mistake, in the form FILE:LINE: MESSAGE.
func (ms Mistakes) Error() string {
	lines := make([]string, len(ms))
	for i, m := range ms {
		lines[i] = fmt.Sprintf("%s:%d: %s", m.File, m.Line, m.Message)
	}
	return strings.Join(lines, "\n")
}

// Unwrap returns the same text as an error of the catalogue.
func (ms Mistakes) Unwrap() error { return queue.ErrInvalid.Withf("%s", ms.Error()) }

func (p *parser) errorf(line int, format string, args ...any) {
	if p.gaveUp() {
		return
	}
	m := Mistake{File: p.file, Line: max(line, 1), Message: fmt.Sprintf(format, args...)}
	if len(m.Message) > longestMistake {
		m.Message = strings.ToValidUTF8(m.Message[:longestMistake], "") + "..."
	}
	if !slices.Contains(p.mistakes, m) { // an alias repeats what its anchor holds
		p.mistakes = append(p.mistakes, m)
	}
}

func (p *parser) gaveUp() bool { return len(p.mistakes) >= mostMistakes }

func (p *parser) result() error {
	if len(p.mistakes) == 0 {
		return nil
	}
	slices.SortStableFunc(p.mistakes, func(a, b Mistake) int { return cmp.Compare(a.Line, b.Line) })
	if p.gaveUp() {
		last := p.mistakes[len(p.mistakes)-1]
		last.Message = fmt.Sprintf("stopped after %d mistakes: fix these and check again", mostMistakes)
		return append(p.mistakes, last)
	}
	return p.mistakes
}

// split returns the errors that errors.Join has put together.
func split(err error) []error {
	if err == nil {
		return nil
	}
	joined, ok := err.(interface{ Unwrap() []error })
	if !ok {
		return []error{err}
	}
	var all []error
	for _, part := range joined.Unwrap() {
		all = append(all, split(part)...)
	}
	return all
}
