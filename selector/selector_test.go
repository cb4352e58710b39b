package selector_test

import (
	"encoding/json"
	"errors"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/queuegraph/qengine/credit"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

func expectRefusal(t *testing.T, err, kind error, words string) {
	t.Helper()
	if !errors.Is(err, kind) || !strings.Contains(err.Error(), words) {
		t.Errorf("got %v, want %v with %q", err, kind, words)
	}
}

func TestWildcardsAreThoseOfNATS(t *testing.T) {
	addresses := []string{"a", "b", "a.b", "a.c", "ab", "a.b.c"}
	for match, want := range map[string]string{
		"": "a b a.b a.c ab a.b.c", ">": "a b a.b a.c ab a.b.c", "a": "a", "*": "a b ab", "a.*": "a.b a.c", "a.>": "a.b a.c a.b.c", "*.b": "a.b", "*.*.>": "a.b.c",
	} {
		trigger, err := selector.NewTrigger(match, "")
		if err != nil {
			t.Fatal(err)
		}
		if got := strings.Join(slices.DeleteFunc(slices.Clone(addresses), func(a string) bool { return !trigger.MatchesAddress(a) }), " "); got != want {
			t.Errorf("%q matches %q, want %q", match, got, want)
		}
	}
}

func TestTheIndexFindsWhatTheTriggersMatch(t *testing.T) {
	dotted := func(tokens ...string) *rapid.Generator[string] {
		return rapid.Map(rapid.SliceOfN(rapid.SampledFrom(tokens), 1, 3), func(s []string) string { return strings.Join(s, ".") })
	}
	patterns := rapid.OneOf(dotted("a", "b", "*"), rapid.Map(dotted("a", "*"), func(s string) string { return s + ".>" }), rapid.SampledFrom([]string{"", ">"}))
	rapid.Check(t, func(t *rapid.T) {
		var index selector.Index[int]
		var triggers []*selector.Trigger
		for i, match := range rapid.SliceOfN(patterns, 0, 12).Draw(t, "patterns") {
			trigger, err := selector.NewTrigger(match, "")
			if err != nil {
				t.Fatal(err)
			}
			index.Add(trigger, i)
			triggers = append(triggers, trigger)
		}
		address := dotted("a", "b").Draw(t, "address")
		var want []int
		for i, trigger := range triggers {
			if rapid.Bool().Draw(t, "removed") {
				index.Remove(trigger, i)
			} else if trigger.MatchesAddress(address) {
				want = append(want, i)
			}
		}
		if got := slices.Sorted(slices.Values(index.AppendMatches(nil, address))); !slices.Equal(got, want) {
			t.Fatalf("got %v, want %v", got, want)
		}
	})
}

type order string

func (order) Address() string            { return "orders.eu" }
func (order) Headers() map[string]string { return map[string]string{"region": "eu", "x-rush": ""} }
func (o order) Body() (body any, err error) {
	err = json.Unmarshal([]byte(o), &body)
	return body, err
}

func TestFilters(t *testing.T) {
	const body = `{"total": 150, "items": [{"sku": "A1"}], "name": "x"}`
	for _, c := range []struct {
		filter, body  string
		passes, fails bool
	}{
		{`headers.region == "eu" && body.total > 100`, body, true, false},
		{`headers.REGION == "eu" && headers["Re" + "gion"] == "eu" && "X-Rush" in headers`, "", true, false},
		{`headers.absent == "" && address endsWith ".eu"`, "not JSON", true, false},
		{`any(body.items, .sku startsWith "A")`, body, true, false},
		{`body.total > 200`, body, false, false},
		{`body.total > 100`, "not JSON", false, true},
		{`body.absent.deeper == 1`, body, false, true},
		{`body.name`, body, false, true},
		{`len(1..body.total * 1000000) > 0`, body, false, true},
	} {
		trigger, err := selector.NewTrigger("", c.filter)
		if err != nil {
			t.Fatal(err)
		}
		if passes, err := trigger.Passes(order(c.body)); passes != c.passes || (err != nil) != c.fails {
			t.Errorf("%s on %s: %t, %v", c.filter, c.body, passes, err)
		}
	}
}

func TestABadTriggerSaysHowToWriteOne(t *testing.T) {
	for match, words := range map[string]string{
		"a..b": "single dots", "a b": "without spaces", "a*": "whole token", ">.a": "last token", strings.Repeat("a", 513): "at most 512",
	} {
		_, err := selector.NewTrigger(match, "")
		expectRefusal(t, err, queue.ErrInvalid, words)
	}
	for filter, words := range map[string]string{
		`region == "eu"`: "unknown name region", `headers.a = "b"`: "write a condition", `address`: "expected bool", `now() > now()`: "now",
		`let a = 1; a > 0`: "let is not allowed", `all(body.a, all(body.a, true))`: "a loop may read", strings.Repeat(" ", 4097): "at most 4096",
	} {
		_, err := selector.NewTrigger("", filter)
		expectRefusal(t, err, queue.ErrInvalid, words)
	}
}

func TestABadSelectorNamesTheFieldAndWhatIsAccepted(t *testing.T) {
	for settings, words := range map[string]string{
		`"name": "", "move": "b"`:                      "name is missing",
		`"paused": true`:                               "the target queue after move, copy or bounce",
		`"move": "b c"`:                                `move: "b c" is not a valid name`,
		`"move": "b", "copy": "c"`:                     "exclude each other",
		`"move": "b", "when": "full"`:                  "use default, overflow or dead-letter",
		`"move": "b", "when": "default", "match": "a"`: "when excludes match",
		`"copy": "b", "when": "default"`:               "use move or bounce",
		`"move": "a", "when": "default"`:               "its own queue",
		`"move": "b", "credit": 65537`:                 "credit 65537 is not valid: use 0 to 65,536",
		`"move": "b", "credit": -1`:                    "credit: ",
		`"move": "b", "pay": "never"`:                  "use end or arrival",
		`"copy": "b", "credit": 1`:                     "no flow control",
		`"move": "@address", "pay": "end"`:             "always pay on arrival",
		`"mov": "b"`:                                   `"mov" is not a setting of a selector`,
	} {
		var c selector.Config
		err := json.Unmarshal([]byte(`{"name": "s", "from": "a", `+settings+`}`), &c)
		expectRefusal(t, errors.Join(err, c.Check()), queue.ErrInvalid, words)
	}
}

func TestACreditOfZeroDiffersFromNoneGiven(t *testing.T) {
	for text, want := range map[string]selector.Config{
		`{"move":"b"}`:              {Move: "b"},
		`{"bounce":"b","credit":0}`: {Bounce: "b", Credit: credit.None},
		`{"name":"s","from":"a","match":"m","filter":"true","when":"default","copy":"c","credit":7,"pay":"arrival","paused":true}`: {
			Name: "s", From: "a", Match: "m", Filter: "true", When: selector.Default, Copy: "c", Credit: 7, Pay: selector.PayOnArrival, Paused: true,
		},
	} {
		var got selector.Config
		if err := json.Unmarshal([]byte(text), &got); err != nil || got != want {
			t.Errorf("%s is read as %+v, %v", text, got, err)
		}
		if written, err := json.Marshal(want); err != nil || string(written) != text {
			t.Errorf("%s is written as %s, %v", text, written, err)
		}
	}
}

func TestOnlyACycleOfOrdinarySelectorsIsRefused(t *testing.T) {
	check := func(last selector.Config) error {
		all := []selector.Config{{Name: "in", From: "top", Move: "a"}, {Name: "ab", From: "a", Copy: "b"}, {Name: "short", From: "top", Move: "b"}, last}
		return selector.CheckCycles([]string{"top"}, func(name string) []selector.Config {
			return slices.DeleteFunc(slices.Clone(all), func(c selector.Config) bool { return c.From != name })
		})
	}
	expectRefusal(t, check(selector.Config{Name: "ba", From: "b", Bounce: "a"}), queue.ErrCycle, "a -> b -> a (selectors ab, ba)")
	if err := errors.Join(check(selector.Config{From: "b", When: selector.Default, Move: "a"}), check(selector.Config{From: "b", Move: selector.ByAddress})); err != nil {
		t.Fatal(err)
	}
}
