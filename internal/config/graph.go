package config

import (
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

// settings reads a mapping through a Config's Set, and returns the values by
// key. It reports false if one of them was not even a single value.
func (v value) settings(set func(key, value string) error) (given map[string]value, complete bool) {
	given, complete = map[string]value{}, true
	before := len(v.p.mistakes)
	entries := v.entries(strings.ToLower)
	if len(entries) == 0 && len(v.p.mistakes) > before {
		return given, false
	}
	for _, e := range entries {
		if key, _, glued := strings.Cut(e.key, ":"); glued {
			e.errorf("%.40q needs a space after its colon", key)
			complete = false
			continue
		}
		text, ok := e.scalar()
		if !ok {
			complete = false
			continue
		}
		given[e.label] = e.value
		if err := set(e.key, text); err != nil {
			e.errorf("%v", err)
		}
	}
	return given, complete
}

var firstWord = regexp.MustCompile(`^\w*`)

// blame records each error at the setting that it starts with, or else at v.
func (v value) blame(err error, owner string, given map[string]value) {
	for _, part := range split(err) {
		at, ok := given[firstWord.FindString(part.Error())]
		if !ok {
			at = v
		}
		at.errorf("%s: %v", owner, part)
	}
}

func parseQueues(section value) map[string]queue.Config {
	queues := map[string]queue.Config{}
	for _, e := range section.entries(func(name string) string { return name }) {
		var c queue.Config
		e.label = describe("queue", e.key)
		given, _ := e.settings(c.Set)
		e.blame(c.Check(e.key), e.label, given)
		queues[e.key] = c
	}
	return queues
}

func describe(kind, name string) string {
	if queue.CheckName(name) != nil {
		return "this " + kind
	}
	return kind + " " + name
}

func parseSelectors(section value) []selector.Config {
	var selectors []selector.Config
	lines := map[string]int{}
	from := map[string][]selector.Config{}
	exceptions := map[[2]string]string{}
	for _, item := range section.items() {
		var c selector.Config
		item.label = "a selector"
		given, complete := item.settings(c.Set)
		owner := describe("selector", c.Name)
		errs := split(c.Check())
		for _, err := range errs {
			if complete || !strings.Contains(err.Error(), " is missing") { // what seems missing has its mistake already
				item.blame(err, owner, given)
			}
		}
		for _, end := range [][2]string{{"from", c.From}, {string(c.Operation()), c.Target()}} {
			key, name := end[0], end[1]
			if at, ok := given[key]; ok && queue.CheckName(name) == nil {
				at.label = owner + ": " + key
				at.checkDeclared(name)
			}
		}
		if first, taken := lines[c.Name]; taken && c.Name != "" {
			item.errorf("%s: the selector on line %d has the same name: give each its own", owner, first)
			continue
		}
		lines[c.Name] = item.line
		if kind := [2]string{c.From, string(c.When)}; c.When != "" && len(errs) == 0 {
			if other, taken := exceptions[kind]; taken {
				item.errorf("%s: %s already has the %s selector %s, on line %d: keep one", owner, c.From, c.When, other, lines[other])
			}
			exceptions[kind] = c.Name
		}
		if queue.CheckName(c.Name) == nil && queue.CheckName(c.From) == nil && queue.CheckName(c.Target()) == nil {
			from[c.From] = append(from[c.From], c)
		}
		selectors = append(selectors, c)
	}
	section.p.checkCycles(from, lines)
	return selectors
}

var lastOfCycle = regexp.MustCompile(`([\w.-]+)\): `)

// checkCycles reports each cycle at the selector that closes it, and goes on without that selector.
func (p *parser) checkCycles(from map[string][]selector.Config, lines map[string]int) {
	sources, removed := slices.Sorted(maps.Keys(from)), map[string]bool{}
	remaining := func(name string) []selector.Config {
		from[name] = slices.DeleteFunc(from[name], func(c selector.Config) bool { return removed[c.Name] })
		return from[name]
	}
	for !p.gaveUp() {
		err := selector.CheckCycles(sources, remaining)
		if err == nil {
			return
		}
		var closer string
		if m := lastOfCycle.FindStringSubmatch(err.Error()); m != nil {
			closer = m[1]
		}
		p.errorf(lines[closer], "%v", err)
		if removed[closer] {
			return
		}
		removed[closer] = true
	}
}
