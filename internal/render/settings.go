package render

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/phrase"
	"github.com/queuegraph/qengine/internal/units"
	"github.com/queuegraph/qengine/queue"
)

// A Setting is a key of the graph file, with its value as text.
type Setting struct{ Key, Value string }

// Settings lists what is set in a queue's or a selector's configuration, in the order of its JSON form.
func Settings(config json.Marshaler) []Setting {
	encoded, _ := config.MarshalJSON() // both are flat objects of plain values, which cannot fail
	decoder := json.NewDecoder(bytes.NewReader(encoded))
	decoder.UseNumber()
	var words []string
	for {
		token, err := decoder.Token()
		if err != nil {
			break
		}
		if _, brace := token.(json.Delim); !brace {
			words = append(words, fmt.Sprint(token))
		}
	}
	var settings []Setting
	for pair := range slices.Chunk(words, 2) {
		settings = append(settings, Setting{pair[0], exactSize(pair[0], pair[1])})
	}
	return settings
}

// exactSize gives a size its unit, where that loses nothing.
func exactSize(key, value string) string {
	if size, err := units.ParseSize(value); key == "limit_bytes" && err == nil {
		if again, err := units.ParseSize(phrase.Bytes(size)); err == nil && again == size {
			return phrase.Bytes(size)
		}
	}
	return value
}

// QueueSettings returns what is set in c, on one line.
func QueueSettings(c queue.Config) string { return settingsLine(Settings(c)) }

func settingsLine(settings []Setting) string {
	var parts []string
	for _, s := range settings {
		if s.Key != "name" {
			parts = append(parts, s.Key+when(s.Value != "true", ": "+s.Value))
		}
	}
	return strings.Join(parts, ", ")
}

// Difference lists changes, one a line, with the settings that differ between the two definitions.
func Difference(changes graph.Changes, annex AnnexChanges, before, after graph.Definition) string {
	queues := func(d graph.Definition, name string) []Setting { return Settings(d.Queues[name]) }
	selectors := func(d graph.Definition, name string) []Setting {
		for _, s := range d.Selectors {
			if s.Name == name {
				return Settings(s)
			}
		}
		return nil
	}
	table := NewTable()
	list := func(kind string, d graph.Difference, settings func(graph.Definition, string) []Setting) {
		for _, name := range d.Created {
			table.Add("+ "+kind, name, settingsLine(settings(after, name)))
		}
		for _, name := range d.Updated {
			table.Add("~ "+kind, name, Changed(settings(before, name), settings(after, name)))
		}
		for _, name := range d.Removed {
			table.Add("- "+kind, name)
		}
	}
	list("queue", changes.Queues, queues)
	list("selector", changes.Selectors, selectors)
	untold := func(graph.Definition, string) []Setting { return nil }
	list("edge", annex.Edges, untold)
	list("user", annex.Users, untold)
	return table.String()
}

// Changed returns each setting that differs, as "key: old -> new".
func Changed(before, after []Setting) string {
	value := func(settings []Setting, key string) string {
		if i := slices.IndexFunc(settings, func(s Setting) bool { return s.Key == key }); i >= 0 {
			return settings[i].Value
		}
		return ""
	}
	var parts []string
	for _, s := range slices.Concat(after, before) {
		old, now := value(before, s.Key), value(after, s.Key)
		part := fmt.Sprintf("%s: %s -> %s", s.Key, cmp.Or(old, "unset"), cmp.Or(now, "unset"))
		if old != now && !slices.Contains(parts, part) {
			parts = append(parts, part)
		}
	}
	return strings.Join(parts, ", ")
}
