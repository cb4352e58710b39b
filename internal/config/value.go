package config

import (
	"maps"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/queuegraph/qengine/internal/units"
)

// A value is one node of the file. Its methods read it as some type. Where it
// is not one they record a mistake at its line and return zero, so parsing goes on.
type value struct {
	p     *parser
	node  *yaml.Node // never an alias
	label string     // what messages call it: its key, or that of its list
	line  int
}

func nothing() *yaml.Node { return &yaml.Node{Kind: yaml.ScalarNode, Tag: "!!null"} }

func isNull(n *yaml.Node) bool { return n.Kind == yaml.ScalarNode && n.ShortTag() == "!!null" }

func (v value) child(n *yaml.Node, label string, line int) value {
	if n.Alias != nil {
		n = n.Alias
	}
	return value{p: v.p, node: n, label: label, line: line}
}

// errorf records a mistake at the value's line.
func (v value) errorf(format string, args ...any) { v.p.errorf(v.line, format, args...) }

// check records each error that err joins, after the value's key, and reports whether there was none.
func (v value) check(err error) bool {
	for _, part := range split(err) {
		v.errorf("%s: %v", v.label, part)
	}
	return err == nil
}

// items returns the members of a list. Nothing is an empty list.
func (v value) items() []value {
	if isNull(v.node) {
		return nil
	}
	if v.node.Kind != yaml.SequenceNode {
		v.errorf(`%s must be a list: start each entry with "- ", or put them in [ ]`, v.label)
		return nil
	}
	items := make([]value, len(v.node.Content))
	for i, n := range v.node.Content {
		items[i] = v.child(n, v.label, n.Line)
	}
	return items
}

// oneOrMore is items, but takes a single text as a list of one.
func (v value) oneOrMore() []value {
	if v.node.Kind == yaml.ScalarNode && !isNull(v.node) {
		return []value{v}
	}
	return v.items()
}

// An entry is a value with its key in a mapping.
type entry struct {
	key string
	value
}

// entries returns the pairs of a mapping, with those that << merges in. Two keys
// are the same when fold makes them so. Nothing is an empty mapping.
func (v value) entries(fold func(string) string) []entry {
	if isNull(v.node) {
		return nil
	}
	if v.node.Kind != yaml.MappingNode {
		v.errorf(`%s must hold keys and values: write "key: value", with a space after the colon, on indented lines or in { }`, v.label)
		return nil
	}
	var own, merged []entry
	lines := map[string]int{}
	for pair := range slices.Chunk(v.node.Content, 2) {
		line := pair[0].Line
		if pair[0].ShortTag() == "!!merge" {
			merged = append(merged, v.child(pair[1], "<<", line).mergedEntries(fold)...)
			continue
		}
		key, ok := v.child(pair[0], "a key of "+v.label, line).keyText()
		if first, seen := lines[fold(key)]; seen && ok {
			v.p.errorf(line, "%.60q is given twice, here and on line %d: keep one", key, first)
		} else if ok {
			lines[fold(key)] = line
			own = append(own, entry{key, v.child(pair[1], strings.ToLower(key), line)})
		}
	}
	for _, e := range merged {
		if _, seen := lines[fold(e.key)]; !seen {
			lines[fold(e.key)] = e.line
			own = append(own, e)
		}
	}
	return own
}

func (v value) mergedEntries(fold func(string) string) []entry {
	if v.node.Kind != yaml.SequenceNode {
		return v.entries(fold)
	}
	var all []entry
	for _, item := range v.items() {
		all = append(all, item.entries(fold)...)
	}
	return all
}

func (v value) keyText() (string, bool) {
	if isNull(v.node) && v.node.Value != "" {
		return v.node.Value, true // a queue may be called null
	}
	key, ok := v.scalar()
	return strings.TrimSpace(key), ok
}

func (e entry) knownKey(owner string, known []string) bool {
	if slices.Contains(known, strings.ToLower(e.key)) {
		return true
	}
	if key, _, glued := strings.Cut(e.key, ":"); glued { // the rest may be a secret
		e.errorf("%.40q needs a space after its colon", key)
	} else {
		e.errorf("%s", units.UnknownKey(owner, e.key, known))
	}
	return false
}

// A schema has a function for each key of a mapping, in lower case.
type schema map[string]func(value)

// fields reads a mapping, whose keys may be in any case. It refuses unknown and
// repeated keys, and the lack of a required one. owner completes "a setting of a ...".
// It returns the values that were given, by key.
func (v value) fields(owner string, s schema, required ...string) map[string]value {
	given, known := map[string]value{}, slices.Sorted(maps.Keys(s))
	for _, e := range v.entries(strings.ToLower) {
		if e.knownKey(owner, known) {
			given[e.label] = e.value
			s[e.label](e.value)
		}
	}
	for _, key := range required {
		if _, ok := given[key]; !ok && (v.node.Kind == yaml.MappingNode || isNull(v.node)) {
			v.errorf("this %s has no %s: add one", owner, key)
		}
	}
	return given
}
