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
		if d := levenshtein.ComputeDistance(name, strings.ToLower(candidate)); d <= reach {
			distances[candidate] = d
			near = append(near, candidate)
		}
	}
	slices.SortFunc(near, func(a, b string) int {
		return cmp.Or(cmp.Compare(distances[a], distances[b]), cmp.Compare(a, b))
	})
	return near[:min(len(near), mostSuggestions)]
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
