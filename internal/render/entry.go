package render

import (
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/queuegraph/qengine/internal/phrase"
	"github.com/queuegraph/qengine/queue"
)

const (
	previewBytes = 1024
	previewLines = 12
)

// Entry describes a message that a peek found: a heading, its envelope and,
// unless whole is set, only the start of a long body.
func Entry(e *queue.Entry, now time.Time, whole bool) string {
	in := func(what string, t time.Time) string {
		return when(!t.IsZero(), what+" in "+phrase.Duration(t.Sub(now)))
	}
	state := join(" ", string(e.State),
		when(len(e.LentTo) > 0, "to "+strings.Join(e.LentTo, ", then ")),
		when(e.Reason != "", "("+e.Reason+")"),
		when(!e.Processed.IsZero(), age(now, e.Processed)+" ago"))
	heading := join(", ", state, "published "+age(now, e.Published)+" ago",
		when(e.Attempts > 0, phrase.Count(e.Attempts, "failed attempt")), in("due", e.Due), in("expires", e.Expires))

	table := NewTable()
	for _, field := range [][2]string{
		{"id", e.ID}, {"address", e.Address}, {"return address", e.ReturnAddress}, {"group", e.Group},
		{"priority", when(e.Priority > 0, strconv.Itoa(e.Priority))}, {"owed to", strings.Join(e.Owed, ", ")},
	} {
		if field[1] != "" {
			table.Add(field[:]...)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(e.Headers)) {
		for _, value := range e.Headers[name] {
			table.Add("header", name+": "+value)
		}
	}
	body, key := string(e.Body), "body"
	if !whole {
		body = preview(body)
	}
	for line := range strings.SplitSeq(strings.TrimSuffix(body, "\n"), "\n") {
		table.Add(key, strings.ReplaceAll(line, "\t", "    "))
		key = ""
	}
	if len(body) < len(e.Body) {
		table.Add("", "… "+phrase.Bytes(int64(len(e.Body)))+" in all")
	}
	return "#" + strconv.FormatUint(uint64(e.Position), 10) + "  " + Line(heading) + "\n" + table.Indented("  ")
}

func preview(body string) string {
	lines := 0
	for i, r := range body {
		if r == '\n' {
			lines++
		}
		if i >= previewBytes || lines == previewLines {
			return body[:i]
		}
	}
	return body
}
