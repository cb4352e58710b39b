package render

import "strings"

// A Table lines up cells in columns. Every cell passes through [Line].
type Table struct {
	rows  [][]string
	right []bool
}

// NewTable returns a table with these headings, or with none. A heading that
// starts with > makes its column right-aligned.
func NewTable(headings ...string) *Table {
	t := &Table{}
	var row []string
	for _, heading := range headings {
		text, right := strings.CutPrefix(heading, ">")
		row, t.right = append(row, text), append(t.right, right)
	}
	if len(row) > 0 {
		t.Add(row...)
	}
	return t
}

// Add appends a row.
func (t *Table) Add(cells ...string) {
	row := make([]string, len(cells))
	for i, cell := range cells {
		row[i] = Line(cell)
	}
	t.rows = append(t.rows, row)
}

// Lines returns the rows, the headings first, without trailing spaces.
func (t *Table) Lines() []string {
	var widths []int
	for _, row := range t.rows {
		for i, cell := range row {
			if i == len(widths) {
				widths = append(widths, 0)
			}
			widths[i] = max(widths[i], Width(cell))
		}
	}
	lines := make([]string, len(t.rows))
	for n, row := range t.rows {
		var line strings.Builder
		for i, cell := range row {
			switch padding := strings.Repeat(" ", widths[i]-Width(cell)); {
			case widths[i] == 0:
			case i < len(t.right) && t.right[i]:
				line.WriteString(padding + cell + "  ")
			default:
				line.WriteString(cell + padding + "  ")
			}
		}
		lines[n] = strings.TrimRight(line.String(), " ")
	}
	return lines
}

func (t *Table) String() string { return t.Indented("") }

// Indented returns the table with prefix before each line.
func (t *Table) Indented(prefix string) string {
	var out strings.Builder
	for _, line := range t.Lines() {
		out.WriteString(prefix + line + "\n")
	}
	return out.String()
}

// wrap breaks text at spaces into lines of at most width columns. With a width of 0 it is one line.
func wrap(text string, width int) []string {
	var lines []string
	var line string
	for i, word := range strings.Split(text, " ") {
		switch {
		case i == 0:
			line = word
		case width > 0 && Width(line)+1+Width(word) > width:
			lines, line = append(lines, line), word
		default:
			line += " " + word
		}
	}
	return append(lines, line)
}

// join is strings.Join without the parts that are empty.
func join(separator string, parts ...string) string {
	var kept []string
	for _, part := range parts {
		if part != "" {
			kept = append(kept, part)
		}
	}
	return strings.Join(kept, separator)
}

// when returns text if the condition holds, and otherwise nothing.
func when(condition bool, text string) string {
	if condition {
		return text
	}
	return ""
}
