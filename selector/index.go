package selector

import (
	"slices"
	"strings"
)

// An Index finds the values whose triggers match an address, in time that
// does not grow with the number that do not. The zero value is empty.
// It is not safe for concurrent change.
type Index[T comparable] struct {
	children map[string]*Index[T] // by literal token
	one      *Index[T]            // after *
	here     []T                  // patterns that end at this node
	rest     []T                  // patterns that go on with >
}

// Add files value under t's address pattern.
func (x *Index[T]) Add(t *Trigger, value T) {
	node := x
	for _, token := range t.pattern {
		switch token {
		case ">":
			node.rest = append(node.rest, value)
			return
		case "*":
			if node.one == nil {
				node.one = &Index[T]{}
			}
			node = node.one
		default:
			if node.children == nil {
				node.children = map[string]*Index[T]{}
			}
			if node.children[token] == nil {
				node.children[token] = &Index[T]{}
			}
			node = node.children[token]
		}
	}
	if t.pattern == nil {
		node.rest = append(node.rest, value)
	} else {
		node.here = append(node.here, value)
	}
}

// Remove undoes an Add.
func (x *Index[T]) Remove(t *Trigger, value T) {
	if t.pattern == nil {
		x.remove([]string{">"}, value)
	} else {
		x.remove(t.pattern, value)
	}
}

func (x *Index[T]) remove(pattern []string, value T) (emptied bool) {
	same := func(v T) bool { return v == value }
	switch {
	case len(pattern) == 0:
		x.here = slices.DeleteFunc(x.here, same)
	case pattern[0] == ">":
		x.rest = slices.DeleteFunc(x.rest, same)
	case pattern[0] == "*":
		if x.one != nil && x.one.remove(pattern[1:], value) {
			x.one = nil
		}
	default:
		if child := x.children[pattern[0]]; child != nil && child.remove(pattern[1:], value) {
			delete(x.children, pattern[0])
		}
	}
	return len(x.here)+len(x.rest)+len(x.children) == 0 && x.one == nil
}

// AppendMatches appends the values whose patterns match address, in a repeatable order.
func (x *Index[T]) AppendMatches(matches []T, address string) []T {
	matches = append(matches, x.rest...)
	if x.one == nil && len(x.children) == 0 {
		return matches
	}
	token, rest, more := strings.Cut(address, ".")
	for _, child := range [...]*Index[T]{x.children[token], x.one} {
		switch {
		case child == nil:
		case more:
			matches = child.AppendMatches(matches, rest)
		default:
			matches = append(matches, child.here...)
		}
	}
	return matches
}
