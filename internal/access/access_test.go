package access

import (
	"errors"
	"testing"

	"pgregory.net/rapid"

	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

func TestPatternsMatchAsAddressesDo(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		pattern := rapid.StringMatching(`((a|b|ab|\*)\.){0,3}(a|b|\*|>)`).Draw(t, "pattern")
		name := rapid.StringMatching(`((a|b|ab)\.){0,3}(a|b)`).Draw(t, "name")
		trigger, err := selector.NewTrigger(pattern, "")
		if err != nil || CheckPattern(pattern) != nil || matches(pattern, name) != trigger.MatchesAddress(name) {
			t.Fatalf("matches is %v; %v, %v", matches(pattern, name), err, CheckPattern(pattern))
		}
	})
}

func TestAdminOfAQueueIncludesTheOtherRights(t *testing.T) {
	u := User{Publish: []string{"in"}, Consume: []string{"out"}, Admin: []string{"own.>"}}
	for name, want := range map[string][3]bool{
		"in": {true, false, false}, "out": {false, true, false}, "own.a": {true, true, true}, "own": {}, "IN": {}, "in.a": {},
	} {
		if got := [3]bool{u.Can(Publish, name), u.Can(Consume, name), u.Can(Admin, name)}; got != want {
			t.Errorf("%s: got %v", name, got)
		}
	}
	if u.IsAdmin() || UserOf(t.Context()).Sees("in") {
		t.Error("rights out of nowhere")
	}
}

func TestAPolicyAdmitsEveryoneOnlyWhileItHasNoUsers(t *testing.T) {
	var p Policy
	if u, err := p.Authenticate("anything"); err != nil || !u.IsAdmin() {
		t.Errorf("without users: got %v, %v", u, err)
	}
	p.Set([]User{{Name: "ann", TokenHash: HashToken("a")}, {Name: "bob", TokenHash: HashToken("b")}})
	if u, err := p.Authenticate(BearerToken("bearer b")); err != nil || u.Name != "bob" {
		t.Errorf("got %v, %v", u, err)
	}
	for _, token := range []string{"", "c", "bob", HashToken("b"), BearerToken("Basic b")} {
		if _, err := p.Authenticate(token); !errors.Is(err, queue.ErrUnauthorized) {
			t.Errorf("%q: got %v", token, err)
		}
	}
	if _, err := p.Named(Anyone().Name); !errors.Is(err, queue.ErrUnauthorized) {
		t.Errorf("a caller from before the users: got %v", err)
	}
}
