package phrase

import (
	"strings"
	"testing"
	"time"
)

func TestPhrases(t *testing.T) {
	for _, c := range [][2]string{
		{Count(1, "line"), "1 line"},
		{Count(9968, "line"), "9,968 lines"},
		{Duration(-time.Second), "0ms"},
		{Duration(999 * time.Millisecond), "999ms"},
		{Duration(185 * time.Second), "3m5s"},
		{Duration(2 * time.Hour), "2h"},
		{Duration(52 * time.Hour), "2d4h"},
		{List(nil), ""},
		{List([]string{"a", "b", "c"}), "a, b and c"},
		{List(strings.Split("abcdefgh", "")), "a, b, c, d, e and 3 more"},
		{Sentence("down"), "down."},
		{Sentence("Down? "), "Down?"},
		{Command("sub", "jobs.eu", "--match", "jobs.>"), "qengine sub jobs.eu --match 'jobs.>'"},
		{Command("sub", "q", "--filter", "a == '$(b)'"), `qengine sub q --filter 'a == '\''$(b)'\'''`},
		{Command("peek", "-q", "--lent"), "qengine peek --lent -- -q"},
		{Command("selector credit", "-s", "64"), "qengine selector credit -- -s 64"},
	} {
		if c[0] != c[1] {
			t.Errorf("got %q, want %q", c[0], c[1])
		}
	}
}
