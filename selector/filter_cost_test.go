package selector_test

import (
	"strings"
	"testing"

	"github.com/queuegraph/qengine/selector"
)

// A bulky is a message of about the largest size.
type bulky struct{ body map[string]any }

func (bulky) Address() string { return "orders.eu" }
func (bulky) Headers() map[string]string {
	return map[string]string{"region": "eu", "note": strings.Repeat("n", 30_000)}
}
func (b bulky) Body() (any, error) { return b.body, nil }

func TestAFilterPaysForWhatItLooksAt(t *testing.T) {
	numbers := make([]any, 100_000)
	for i := range numbers {
		numbers[i] = float64(i)
	}
	message := bulky{map[string]any{
		"text": strings.Repeat("a", 500_000), "numbers": numbers, "mail": "ann@example.com", "day": "2030-01-31",
		"items": []any{map[string]any{"sku": "A1", "region": "eu", "count": 2.0}},
	}}
	const refused, tooCostly = "is not valid", "32 million steps"
	for filter, want := range map[string]string{
		`body.mail matches "^[a-z]{1,64}@example\\.com$"`:                        "",
		`body.text not matches "b+c" && upper(body.text) endsWith "A"`:           "",
		`any(body.numbers, # == 99999) && len(body.text) > 5`:                    "",
		`any(body.items, .region == headers.Region && address endsWith .region)`: "",
		`all(body.items, "REGION" in headers) && sum(body.items, .count) == 2`:   "",
		`date(body.day) > date("2030-01-01") && trim(body.mail, "a") != ""`:      "",
		`headers[upper("region")] == split(address, ".")[1]`:                     "",
		`len(filter(map(body.items, .sku), # startsWith "A")) == 1`:              "",

		`body.text matches body.mail`:             refused,
		`trim(body.text, body.mail) > ""`:         refused,
		`len(uniq(body.numbers)) > 0`:             refused,
		`address matches "(abcdefghijklm){1000}"`: refused,
		`upper(5) == ""`:                          refused,

		`body.text matches "(a?){1000}b"`:                                    tooCostly,
		`any(body.numbers, headers.note contains "nx")`:                      tooCostly,
		`any(body.numbers, string(#) == "` + strings.Repeat("x", 999) + `")`: tooCostly,
		`string([` + strings.Repeat("body, ", 100) + `1]) == ""`:             tooCostly,
	} {
		passes := false
		trigger, err := selector.NewTrigger("", filter)
		if err == nil {
			passes, err = trigger.Passes(message)
		}
		if want == "" && !passes || want != "" && (err == nil || !strings.Contains(err.Error(), want)) {
			t.Errorf("%.80s: got %v and %v, want %q", filter, passes, err, want)
		}
	}
}
