package suggest

import (
	"slices"
	"testing"
)

func TestHint(t *testing.T) {
	known := slices.Values([]string{"jobs", "orders", "orders.eu", "order", "packing"})
	for typed, want := range map[string]string{
		"jbos":    ` (did you mean "jobs"?)`,
		"PACKING": ` (did you mean "packing"?)`,
		"ordres":  ` (did you mean "orders" or "order"?)`,
		"invoice": "",
	} {
		if got := Hint(typed, known); got != want {
			t.Errorf("Hint(%q) = %q, want %q", typed, got, want)
		}
	}
}
