package soap

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

// Range is the message numbers from Lower to Upper, both included.
type Range struct{ Lower, Upper uint64 }

// Ranges is a set of message numbers: sorted, with a gap between any two ranges.
// Its methods never change it, so copies may share memory.
type Ranges []Range

// UpTo returns the numbers from 1 to n.
func UpTo(n uint64) Ranges {
	if n == 0 {
		return nil
	}
	return Ranges{{1, n}}
}

// Union returns the set with more numbers in it, which may come in any order.
func (rs Ranges) Union(more ...Range) Ranges {
	all := slices.Concat(rs, more)
	slices.SortFunc(all, func(a, b Range) int { return cmp.Compare(a.Lower, b.Lower) })
	merged := all[:0]
	for _, r := range all {
		if last := len(merged) - 1; last >= 0 && r.Lower-1 <= merged[last].Upper {
			merged[last].Upper = max(merged[last].Upper, r.Upper)
		} else {
			merged = append(merged, r)
		}
	}
	return merged
}

// With returns the set with n in it.
func (rs Ranges) With(n uint64) Ranges { return rs.Union(Range{n, n}) }

// Has reports whether n is in the set.
func (rs Ranges) Has(n uint64) bool { return rs.Covers(Ranges{{n, n}}) }

// Covers reports whether every number of other is in the set.
func (rs Ranges) Covers(other Ranges) bool {
	for _, want := range other {
		i, _ := slices.BinarySearchFunc(rs, want.Lower, func(r Range, n uint64) int { return cmp.Compare(r.Upper, n) })
		if i == len(rs) || rs[i].Lower > want.Lower || rs[i].Upper < want.Upper {
			return false
		}
	}
	return true
}

// Prefix returns the last number before the first gap.
func (rs Ranges) Prefix() uint64 {
	if len(rs) == 0 || rs[0].Lower != 1 {
		return 0
	}
	return rs[0].Upper
}

// Highest returns the greatest number, or 0.
func (rs Ranges) Highest() uint64 {
	if len(rs) == 0 {
		return 0
	}
	return rs[len(rs)-1].Upper
}

// Count returns how many numbers the set has.
func (rs Ranges) Count() (n uint64) {
	for _, r := range rs {
		n += r.Upper - r.Lower + 1
	}
	return n
}

// Gaps returns the numbers below the highest that are missing.
func (rs Ranges) Gaps() (gaps Ranges) {
	next := uint64(1)
	for _, r := range rs {
		if r.Lower > next {
			gaps = append(gaps, Range{next, r.Lower - 1})
		}
		next = r.Upper + 1
	}
	return gaps
}

// String gives the set as "1-3,5", or "none".
func (rs Ranges) String() string {
	if len(rs) == 0 {
		return "none"
	}
	parts := make([]string, len(rs))
	for i, r := range rs {
		parts[i] = fmt.Sprint(r.Lower)
		if r.Upper != r.Lower {
			parts[i] += fmt.Sprint("-", r.Upper)
		}
	}
	return strings.Join(parts, ",")
}
