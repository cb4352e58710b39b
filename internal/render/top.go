package render

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"

	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/phrase"
	"github.com/queuegraph/qengine/selector"
)

// A Style says what a line of a frame is, so that a terminal can set it off.
type Style int

// The styles.
const (
	Plain Style = iota
	Heading
	Alarm
)

// A Row is one line of a frame. Its text is safe for a terminal.
type Row struct {
	Text  string
	Style Style
}

const (
	mostTopFindings = 4
	widestTopName   = 28
)

// Top returns one frame of the live view, with rates since the earlier stats,
// if there are any. Queues come fullest first, or by name. Findings are wrapped
// at width, unless that is 0.
func Top(earlier, now *graph.Stats, byName bool, width int) []Row {
	if earlier == nil || earlier.EngineID != now.EngineID {
		earlier = now
	}
	rate := func(before, after int64) string {
		seconds := now.Time.Sub(earlier.Time).Seconds()
		if seconds <= 0 || after < before {
			return "-"
		}
		return phrase.Number(int64(math.Round(float64(after-before) / seconds)))
	}
	t, was := now.Totals, earlier.Totals
	rows := []Row{{Text: fmt.Sprintf("held %s   in %s/s   processed %s/s   discarded %s/s   commits %s/s", phrase.Number(t.Held),
		rate(was.Accepted, t.Accepted), rate(was.Processed, t.Processed), rate(was.Discarded, t.Discarded), rate(earlier.Commits.Count, now.Commits.Count))}}

	findings := now.Bottlenecks()
	stuckQueues, stuckSelectors := map[string]bool{}, map[string]bool{}
	for i, f := range findings {
		stuckQueues[f.Queue] = stuckQueues[f.Queue] || f.Stuck
		stuckSelectors[f.Selector] = stuckSelectors[f.Selector] || f.Stuck
		if i < mostTopFindings {
			rows = append(rows, findingRows(f, width)...)
		}
	}
	if rest := len(findings) - mostTopFindings; rest > 0 {
		rows = append(rows, Row{Text: "  and " + phrase.Number(rest) + " more: qengine why"})
	}

	names := slices.Sorted(maps.Keys(now.Queues))
	if !byName {
		held := func(name string) int64 { return now.Queues[name].Waiting + now.Queues[name].Outstanding }
		slices.SortStableFunc(names, func(a, b string) int { return cmp.Compare(held(b), held(a)) })
	}
	queues := NewTable("QUEUE", ">WAITING", ">OUTSTANDING", ">IN/S", ">OUT/S", ">OLDEST", ">USED", "NOTES")
	for _, name := range names {
		q, before := now.Queues[name], earlier.Queues[name]
		used := max(float64(q.Waiting+q.Outstanding)/float64(max(q.Config.Limit, 1)), float64(q.Bytes)/float64(max(q.Config.LimitBytes, 1)))
		queues.Add(Cut(name, widestTopName), phrase.Number(q.Waiting), phrase.Number(q.Outstanding), rate(before.Arrived, q.Arrived),
			rate(before.Paid, q.Paid), age(now.Time, q.Oldest), fmt.Sprintf("%d%%", int(used*100)), queueNotes(q))
	}
	rows = append(rows, tableRows(queues, names, stuckQueues)...)

	names = selectorsByQueue(now)
	selectors := NewTable("SELECTOR", "FROM", "TO", ">OUTSTANDING", ">DONE/S", "NOTES")
	for _, name := range names {
		s, before := now.Selectors[name], earlier.Selectors[name]
		lent := phrase.Number(s.Outstanding) + "/" + phrase.Number(s.Window)
		if s.Operation == selector.Copy {
			lent = "copy"
		}
		selectors.Add(Cut(name, widestTopName), Cut(s.From, widestTopName), Cut(destination(s), widestTopName), lent,
			rate(before.Paid+before.Copied, s.Paid+s.Copied), join(", ", selectorState(s), when(s.When != "", "on "+string(s.When))))
	}
	return append(rows, tableRows(selectors, names, stuckSelectors)...)
}

func findingRows(f graph.Finding, width int) []Row {
	var way []string
	for _, hop := range f.Path {
		way = append(way, hop.From+" -> ")
	}
	style, mark := Plain, "· "
	if f.Stuck {
		style, mark = Alarm, "! "
	}
	var rows []Row
	for _, line := range wrap(Line(when(len(way) > 0, strings.Join(way, "")+f.Queue+": ")+f.Text), max(0, width-2)) {
		rows, mark = append(rows, Row{mark + line, style}), "  "
	}
	return rows
}

func tableRows(table *Table, names []string, stuck map[string]bool) []Row {
	if len(names) == 0 {
		return nil
	}
	lines := table.Lines()
	rows := []Row{{}, {lines[0], Heading}}
	for i, name := range names {
		row := Row{Text: lines[i+1]}
		if stuck[name] {
			row.Style = Alarm
		}
		rows = append(rows, row)
	}
	return rows
}
