package render

import (
	"strings"

	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/phrase"
)

// shortChain is how many sentences read well in a row. Beyond it each gets a line.
const shortChain = 3

// Explanation returns a paragraph for each finding, with its fixes below it.
// Sentences are wrapped at width, unless that is 0. Commands never are.
func Explanation(e graph.Explanation, width int) string {
	var out strings.Builder
	paragraph := func(sentences ...string) {
		sentences = notes(sentences...)
		if len(sentences) <= shortChain {
			sentences = []string{strings.Join(sentences, " ")}
		}
		out.WriteString(when(out.Len() > 0, "\n"))
		for _, line := range sentences {
			out.WriteString(strings.Join(wrap(Line(line), width), "\n") + "\n")
		}
	}
	opening := e.Summary
	if len(e.Findings) != 1 && opening != "" {
		paragraph(opening)
		opening = ""
	}
	said := map[graph.Hop]bool{}
	for _, f := range e.Findings {
		sentences := []string{opening}
		for _, hop := range f.Path {
			if !said[hop] {
				said[hop], sentences = true, append(sentences, hop.Text)
			}
		}
		paragraph(append(sentences, f.Text)...)
		for _, fix := range f.Fixes {
			ending := "."
			if fix.Command != "" {
				ending = ":\n    " + Line(fix.Command)
			}
			out.WriteString("  " + strings.Join(wrap(Line(fix.Text), max(0, width-3)), "\n  ") + ending + "\n")
		}
	}
	if e.Omitted > 0 {
		paragraph(phrase.Count(e.Omitted, "more finding") + " left out: ask about a queue further down.")
	}
	return out.String()
}
