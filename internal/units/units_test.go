package units

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"
)

func checkParser[T comparable](t *testing.T, parse func(string) (T, error), good map[string]T, advice string, bad ...string) {
	t.Helper()
	for text, want := range good {
		if got, err := parse(text); got != want || err != nil {
			t.Errorf("%q: got %v, %v", text, got, err)
		}
	}
	for _, text := range bad {
		if got, err := parse(text); err == nil || !strings.Contains(err.Error(), fmt.Sprintf("%q", text)) || !strings.Contains(err.Error(), advice) {
			t.Errorf("%q: got %v, %v, and want an error with %q", text, got, err, advice)
		}
	}
}

func TestCounts(t *testing.T) {
	checkParser(t, ParseCount, map[string]int64{"0": 0, " 500 ": 500, "10_000": 10_000, "1,000,000": 1_000_000},
		"whole number", "", "-1", "1.5", "1,5", "1e3", "_1", "10k", "99999999999999999999")
}

func TestSizes(t *testing.T) {
	checkParser(t, ParseSize, map[string]int64{"4096": 4096, "1GiB": 1 << 30, "1 GB": 1e9, "1.5kib": 1536, "1_000": 1000},
		"64MiB", "", "-1", "1,5GB", "GiB", "3 parsecs", "9EiB")
}

func TestDurations(t *testing.T) {
	checkParser(t, ParseDuration, map[string]time.Duration{"0": 0, "1.5s": 1500 * time.Millisecond, "7d": 168 * time.Hour, "1d 12H": 36 * time.Hour},
		"250ms", "", "-1s", "soon", "1w", "1d-2h", "999999999d", "NaN")
	checkParser(t, ParseDuration, nil, "has no unit", "30", "1.5")
}

func TestSwitches(t *testing.T) {
	checkParser(t, ParseBool, map[string]bool{"true": true, "Yes": true, "OFF": false}, "true or false", "", "2", "maybe")
}

func TestDurationsAreWrittenAsTheyAreRead(t *testing.T) {
	for _, text := range []string{"0s", "10s", "1m", "10m", "1m30s", "1h", "1h10m", "1h0m1s", "250ms"} {
		if d, err := ParseDuration(text); FormatDuration(d) != text || err != nil {
			t.Errorf("%s comes back as %s, %v", text, FormatDuration(d), err)
		}
	}
}

func TestJSONSettingsAreSetAsTextAndAllMistakesReported(t *testing.T) {
	err := SetFromJSON([]byte(`{"c": true, "a": "x\ty", "b": 5, "d": null}`), func(key, value string) error { return errors.New(key + "=" + value) })
	if err == nil || err.Error() != "a=x\ty\nb=5\nc=true" {
		t.Errorf("got %v", err)
	}
	if err := SetFromJSON([]byte(`[1]`), nil); err == nil || !strings.Contains(err.Error(), "JSON object") {
		t.Errorf("got %v", err)
	}
}
