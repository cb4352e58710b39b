package subject

import (
	"testing"

	"github.com/nats-io/nats-server/v2/server"
)

func TestPatternsAgreeWithTheNATSServer(t *testing.T) {
	tokens := []string{"a", "b", "*", ">", ""}
	var valid []string
	consider := func(s string) {
		if got := CheckPattern(s) == nil; got != server.IsValidSubject(s) {
			t.Errorf("%q: valid is %v", s, got)
		} else if got {
			valid = append(valid, s)
		}
	}
	for _, x := range tokens {
		consider(x)
		for _, y := range tokens {
			consider(x + "." + y)
			for _, z := range tokens {
				consider(x + "." + y + "." + z)
			}
		}
	}
	for _, a := range valid {
		for _, b := range valid {
			if got := Overlap(a, b); got != server.SubjectsCollide(a, b) {
				t.Errorf("%q and %q: overlap is %v", a, b, got)
			}
		}
	}
}
