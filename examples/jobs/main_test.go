package main

import (
	"slices"
	"strings"
	"testing"
	"testing/synctest"
)

func TestJobsAreSentRetriedOrGivenUpAndCanBeRedriven(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		expect := func(addresses []string, redrive bool, want ...string) {
			t.Helper()
			var out strings.Builder
			if err := run(t.Context(), dir, addresses, redrive, &out); err != nil {
				t.Fatal(err)
			}
			got := strings.Split(strings.TrimSpace(out.String()), "\n")
			if !slices.Equal(slices.Sorted(slices.Values(got)), slices.Sorted(slices.Values(want))) {
				t.Fatalf("it printed\n%s", out.String())
			}
		}
		failures := []string{
			`"nobody", attempt 1: that is not a mail address`,
			`"cat@down.example", attempt 1: the server does not answer`,
			`"cat@down.example", attempt 2: the server does not answer`,
			`"cat@down.example", attempt 3: the server does not answer`,
			`"nobody" has failed: rejected`,
			`"cat@down.example" has failed: max-attempts`,
		}
		expect([]string{"ann@example.com", "bob@busy.example", "nobody", "cat@down.example"}, false, append(failures,
			`"ann@example.com", attempt 1: sent`, `"bob@busy.example", attempt 1: the server does not answer`, `"bob@busy.example", attempt 2: sent`)...)
		expect([]string{"ann@example.com"}, true, failures...)
	})
}
