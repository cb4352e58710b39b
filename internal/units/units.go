// Package units reads counts, sizes and durations as people write them.
package units

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
)

var (
	wholeNumber = regexp.MustCompile(`^(\d+(_\d+)*|\d{1,3}(,\d{3})+)$`)
	sizeText    = regexp.MustCompile(`^(\d+(_\d+)*(\.\d+)?|\d{1,3}(,\d{3})+) ?[A-Za-z]*$`)
	leadingDays = regexp.MustCompile(`^(\d+(?:\.\d+)?)d(.*)$`)
)

// ParseCount reads a whole number of 0 or more, such as 500, 10_000 or 10,000.
func ParseCount(text string) (int64, error) {
	text = strings.TrimSpace(text)
	n, err := strconv.ParseInt(strings.ReplaceAll(strings.ReplaceAll(text, "_", ""), ",", ""), 10, 64)
	if err != nil || !wholeNumber.MatchString(text) {
		return 0, fmt.Errorf("%q is not a count: write a whole number of 0 or more, such as 500 or 10_000", text)
	}
	return n, nil
}

// ParseSize reads a number of bytes, such as 4096, 1GiB or 1 GB.
func ParseSize(text string) (int64, error) {
	text = strings.TrimSpace(text)
	n, err := humanize.ParseBytes(strings.ReplaceAll(text, "_", ""))
	if err != nil || n > math.MaxInt64 || !sizeText.MatchString(text) {
		return 0, fmt.Errorf("%q is not a size: write bytes, or a number with a unit, such as 64MiB or 1 GB", text)
	}
	return int64(n), nil
}

// ParseDuration reads a Go duration of 0 or more, which may begin with days: 90s, 1.5h, 7d, 1d12h.
func ParseDuration(text string) (time.Duration, error) {
	if d, err := time.ParseDuration(text); err == nil && d >= 0 {
		return d, nil // headers are read for each message, and most are written this way
	}
	text = strings.TrimSpace(text)
	if _, err := strconv.ParseFloat(text, 64); err == nil && text != "0" && wholeNumber.MatchString(strings.Replace(text, ".", "", 1)) {
		return 0, fmt.Errorf("%q has no unit: write %ss for seconds or %sms for milliseconds", text, text, text)
	}
	rest := strings.ToLower(strings.ReplaceAll(text, " ", ""))
	if m := leadingDays.FindStringSubmatch(rest); m != nil {
		days, _ := strconv.ParseFloat(m[1], 64) // the pattern admits only numbers
		rest = strconv.FormatFloat(days*24, 'f', -1, 64) + "h" + m[2]
	}
	d, err := time.ParseDuration(rest)
	if err != nil || d < 0 {
		return 0, fmt.Errorf("%q is not a duration: write 0 or more with a unit (ms, s, m, h, d), such as 250ms, 90s or 7d", text)
	}
	return d, nil
}

// FormatDuration writes d as ParseDuration reads it, without trailing zero parts.
func FormatDuration(d time.Duration) string {
	text := d.String()
	if strings.HasSuffix(text, "m0s") {
		text = strings.TrimSuffix(text, "0s")
	}
	if strings.HasSuffix(text, "h0m") {
		text = strings.TrimSuffix(text, "0m")
	}
	return text
}
