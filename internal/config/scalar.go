package config

import (
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/queuegraph/qengine/internal/suggest"
	"github.com/queuegraph/qengine/internal/units"
	"github.com/queuegraph/qengine/queue"
)

// written returns a single value as it stands in the file.
func (v value) written() (string, bool) {
	text := v.node.Value
	switch {
	case v.node.Kind != yaml.ScalarNode:
		v.errorf("%s must be a single value: remove the brackets or the indented lines, or put the value in quotes", v.label)
	case v.node.Style&yaml.TaggedStyle != 0 && !strings.HasPrefix(v.node.Tag, "!!"):
		v.errorf("%s starts with !, which YAML reads as a tag: put the value in quotes", v.label)
	case isNull(v.node), text == "" && v.node.Style&(yaml.FoldedStyle|yaml.LiteralStyle) != 0:
		v.errorf("%s has no value: give one, in quotes if it starts with >, &, # or |, or remove the key", v.label)
	case v.node.Style == 0 && (strings.HasPrefix(text, "“") || strings.HasPrefix(text, "‘") || strings.HasPrefix(text, "„")):
		v.errorf(`%s is in typographic quotes: use plain ones, " or '`, v.label)
	default:
		return strings.TrimSpace(text), true
	}
	return "", false
}

// scalar returns a single value with its variables expanded, and whether it is one.
func (v value) scalar() (string, bool) {
	text, ok := v.written()
	if !ok {
		return "", false
	}
	return v.expand(text)
}

func (v value) expand(text string) (string, bool) {
	expanded, err := expand(text, v.p.lookUp)
	return expanded, v.check(err)
}

// text is scalar for a caller that needs no more than the recorded mistake.
func (v value) text() string {
	text, _ := v.scalar()
	return text
}

// parsed reads v with parse, unless v is not a single value.
func parsed[T any](v value, parse func(string) (T, error)) (result T, ok bool) {
	if text, ok := v.scalar(); ok {
		if n, err := parse(text); v.check(err) {
			return n, true
		}
	}
	return result, false
}

// keyword returns the one of allowed that v spells in any case.
func (v value) keyword(allowed ...string) string {
	text, ok := v.scalar()
	if i := slices.IndexFunc(allowed, func(word string) bool { return strings.EqualFold(word, text) }); i >= 0 {
		return allowed[i]
	}
	if ok {
		v.errorf("%s %.40q is not valid: use %s", v.label, text, strings.Join(allowed, " or "))
	}
	return ""
}

func (v value) flag() bool {
	on, _ := parsed(v, units.ParseBool)
	return on
}

// count reads a whole number from least to most.
func (v value) count(least, most int) int {
	n, ok := parsed(v, units.ParseCount)
	if ok && (n < int64(least) || n > int64(most)) {
		v.errorf("%s %d is not valid: use %d to %d", v.label, n, least, most)
		return 0
	}
	return int(n)
}

// duration reads a duration from 0 to 10 years.
func (v value) duration() time.Duration {
	d, _ := parsed(v, units.ParseDuration)
	if d > queue.MaxDuration {
		v.errorf("%s %s is not valid: use at most 10 years", v.label, units.FormatDuration(d))
		return 0
	}
	return d
}

// path reads a file's name and makes it absolute, starting at the graph file's folder.
func (v value) path() string {
	path, ok := v.scalar()
	switch {
	case !ok || filepath.IsAbs(path):
		return path
	case path == "" || v.p.remote:
		v.errorf("%s must name a file, by its absolute path if the graph file is sent over HTTP", v.label)
		return ""
	}
	return filepath.Join(v.p.dir, path)
}

// queueName reads the name of a queue that the file declares, or dead-letter.
func (v value) queueName() string {
	name, ok := v.scalar()
	if ok && v.check(queue.CheckName(name)) {
		v.checkDeclared(name)
	}
	return name
}

func (v value) checkDeclared(name string) {
	if _, ok := v.p.queues[name]; !ok && name != queue.DeadLetter && !v.p.gaveUp() {
		v.errorf("%s: there is no queue %q%s: declare it under queues, or correct the name", v.label, name, suggest.Hint(name, maps.Keys(v.p.queues)))
	}
}
