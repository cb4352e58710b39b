// Package phrase words counts, durations, lists and commands for people.
package phrase

import (
	"fmt"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
)

// Number returns n with its thousands marked: 9,968.
func Number[N int | int64](n N) string { return humanize.Comma(int64(n)) }

// Count returns "1 line" or "2,000 lines".
func Count[N int | int64](n N, noun string) string {
	return Number(n) + " " + Choose(n, noun, noun+"s")
}

// Choose returns one when n is 1, and otherwise many.
func Choose[N int | int64](n N, one, many string) string {
	if n == 1 {
		return one
	}
	return many
}

// Bytes returns a size such as 1.5 MiB.
func Bytes(n int64) string { return humanize.IBytes(uint64(max(n, 0))) }

// Duration returns d in its two largest units at most: 40ms, 12s, 3m5s, 2d4h.
func Duration(d time.Duration) string {
	const day = 24 * time.Hour
	pair := func(large, small time.Duration, largeUnit, smallUnit string) string {
		if rest := d % large / small; rest > 0 {
			return fmt.Sprintf("%d%s%d%s", d/large, largeUnit, rest, smallUnit)
		}
		return fmt.Sprintf("%d%s", d/large, largeUnit)
	}
	switch {
	case d < time.Second:
		return fmt.Sprintf("%dms", max(d, 0).Milliseconds())
	case d < time.Minute:
		return fmt.Sprintf("%ds", d/time.Second)
	case d < time.Hour:
		return pair(time.Minute, time.Second, "m", "s")
	case d < day:
		return pair(time.Hour, time.Minute, "h", "m")
	}
	return pair(day, time.Hour, "d", "h")
}

const mostListed = 6

// List returns "a", "a and b" or "a, b and c". A long list ends in a count of the rest.
func List(items []string) string {
	switch n := len(items); {
	case n < 2:
		return strings.Join(items, "")
	case n > mostListed:
		return strings.Join(items[:mostListed-1], ", ") + " and " + Number(n-mostListed+1) + " more"
	default:
		return strings.Join(items[:n-1], ", ") + " and " + items[n-1]
	}
}

// Sentence returns text with a full stop, unless it has an ending already.
func Sentence(text string) string {
	if text = strings.TrimSpace(text); text == "" || strings.ContainsAny(text[len(text)-1:], ".!?") {
		return text
	}
	return text + "."
}

// Command returns a qengine command line that a POSIX shell reads as these
// very words, whatever the name and the flags' values hold.
func Command(verb, name string, flags ...string) string {
	words := append([]string{name}, flags...)
	if strings.HasPrefix(name, "-") {
		isFlag := len(flags) > 0 && strings.HasPrefix(flags[0], "-")
		if words = append([]string{"--"}, words...); isFlag {
			words = append(append([]string{}, flags...), "--", name)
		}
	}
	for i, word := range words {
		if word == "" || strings.ContainsFunc(word, specialToShell) {
			words[i] = "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
		}
	}
	return "qengine " + verb + " " + strings.Join(words, " ")
}

func specialToShell(r rune) bool {
	plain := r >= 'a' && r <= 'z' || r >= 'A' && r <= 'Z' || r >= '0' && r <= '9' || strings.ContainsRune("_-.:/@,", r)
	return !plain
}
