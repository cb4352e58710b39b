package selector_test

import (
	"errors"
	"testing"

	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

// matchesByHand walks both texts byte by byte, and shares nothing with the code under test.
func matchesByHand(pattern, address string) bool {
	switch {
	case pattern == ">":
		return address != ""
	case pattern == "*" || len(pattern) > 1 && pattern[:2] == "*.":
		pattern = pattern[1:]
		for address != "" && address[0] != '.' {
			address = address[1:]
		}
	default:
		for pattern != "" && pattern[0] != '.' && address != "" && address[0] == pattern[0] {
			pattern, address = pattern[1:], address[1:]
		}
	}
	if pattern == "" || address == "" {
		return pattern == address
	}
	return pattern[0] == '.' && address[0] == '.' && matchesByHand(pattern[1:], address[1:])
}

func FuzzPatternAndAddress(f *testing.F) {
	for _, seed := range [][2]string{{"a.*.>", "a.b.c.d"}, {"a.>", "a"}, {"*", "a.b"}, {"a*.b", "a*.b"}, {"a..b", "a.*"}, {"é.*", "é.ü"}} {
		f.Add(seed[0], seed[1])
	}
	f.Fuzz(func(t *testing.T, pattern, address string) {
		trigger, patternErr := selector.NewTrigger(pattern, "")
		addressErr := (&queue.Message{Address: address}).Check(0)
		for _, err := range []error{patternErr, addressErr} {
			if err != nil && !errors.Is(err, queue.ErrInvalid) {
				t.Fatalf("a refusal has no code: %v", err)
			}
		}
		if queue.CheckName(address) == nil && addressErr != nil {
			t.Fatalf("the name %q is no address: %v", address, addressErr)
		}
		if patternErr != nil || addressErr != nil || address == "" {
			return
		}
		var index selector.Index[int]
		index.Add(trigger, 1)
		want, found := pattern == "" || matchesByHand(pattern, address), len(index.AppendMatches(nil, address))
		if trigger.MatchesAddress(address) != want || (found == 1) != want || found > 1 {
			t.Fatalf("%q matches %q: %t, and the index finds %d", pattern, address, want, found)
		}
		if index.Remove(trigger, 1); len(index.AppendMatches(nil, address)) > 0 {
			t.Fatalf("%q is still in the index", pattern)
		}
	})
}
