// Package suggest finds the known names nearest to a mistyped one.
package suggest

import (
	"cmp"
	"iter"
	"slices"
	"strconv"
	"strings"

	"github.com/agnivade/levenshtein"
)

const (
	mostSuggestions = 3
	longestName     = 256
)

// Nearest returns up to three of the known names that are a few edits from name, best first.
func Nearest(name string, known iter.Seq[string]) []string {
	if len(name) > longestName {
		return nil
	}
	name = strings.ToLower(name)
	reach := min(3, 1+len(name)/5)
	distances := map[string]int{}
	var near []string
	for candidate := range known {
		if gap := len(candidate) - len(name); gap > reach || -gap > reach {
			continue
		}
		if d := distance(name, strings.ToLower(candidate)); d <= reach {
			distances[candidate] = d
			near = append(near, candidate)
		}
	}
	slices.SortFunc(near, func(a, b string) int {
		return cmp.Or(cmp.Compare(distances[a], distances[b]), cmp.Compare(a, b))
	})
	return near[:min(len(near), mostSuggestions)]
}

// distance counts edits, and a lone swap of two neighbours as one.
func distance(a, b string) int {
	i := 0
	for i < min(len(a), len(b)) && a[i] == b[i] {
		i++
	}
	if len(a) == len(b) && i+1 < len(a) && a[i] == b[i+1] && a[i+1] == b[i] && a[i+2:] == b[i+2:] {
		return 1
	}
	return levenshtein.ComputeDistance(a, b)
}

// Hint returns ` (did you mean "a" or "b"?)`, or nothing when no known name is near.
func Hint(name string, known iter.Seq[string]) string {
	near := Nearest(name, known)
	if len(near) == 0 {
		return ""
	}
	for i := range near {
		near[i] = strconv.Quote(near[i])
	}
	return " (did you mean " + strings.Join(near, " or ") + "?)"
}
