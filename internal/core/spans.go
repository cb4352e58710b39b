package core

import (
	"slices"
	"sort"
)

// maxSpans bounds a to-do list. At the bound the nearest spans are joined, so
// the list covers more positions than it was given, and never fewer.
const maxSpans = 512

type span struct{ from, to position } // to is excluded

// spans is a to-do list of positions, as sorted ranges that do not touch.
type spans []span

func (s *spans) add(p position) { s.addSpan(span{p, p + 1}) }

func (s *spans) addSpan(n span) {
	list := *s
	if last := len(list) - 1; last >= 0 && list[last].to == n.from {
		list[last].to = n.to
		return
	}
	first := sort.Search(len(list), func(i int) bool { return list[i].to >= n.from })
	end := first
	for ; end < len(list) && list[end].from <= n.to; end++ {
		n = span{min(n.from, list[end].from), max(n.to, list[end].to)}
	}
	if *s = slices.Replace(list, first, end, n); len(*s) > maxSpans {
		s.coarsen()
	}
}

func (s *spans) addAll(other spans) {
	for _, n := range other {
		s.addSpan(n)
	}
}

// coarsen closes the smaller half of the gaps.
func (s *spans) coarsen() {
	list := *s
	gaps := make([]position, len(list)-1)
	for i := range gaps {
		gaps[i] = list[i+1].from - list[i].to
	}
	slices.Sort(gaps)
	median, kept := gaps[len(gaps)/2], list[:1]
	for _, n := range list[1:] {
		if last := &kept[len(kept)-1]; n.from-last.to <= median {
			last.to = n.to
		} else {
			kept = append(kept, n)
		}
	}
	*s = kept
}

// dropBefore removes every position below p.
func (s *spans) dropBefore(p position) {
	list := *s
	for len(list) > 0 && list[0].to <= p {
		if len(list) == 1 {
			list = list[:0] // keeps the memory for the next add
		} else {
			list = list[1:]
		}
	}
	if len(list) > 0 && list[0].from < p {
		list[0].from = p
	}
	*s = list
}

// hasBefore reports whether any position is below p.
func (s spans) hasBefore(p position) bool { return len(s) > 0 && s[0].from < p }
