package main

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/queuegraph/qengine/internal/render"
	"github.com/queuegraph/qengine/internal/units"
)

// A parsed is a flag's value that is read as the graph file would read it.
type parsed[T comparable] struct {
	to    *T
	parse func(string) (T, error)
}

func (p parsed[T]) Type() string { return "value" }

func (p parsed[T]) String() string {
	if *p.to == *new(T) {
		return ""
	}
	return fmt.Sprint(*p.to)
}

func (p parsed[T]) Set(text string) (err error) {
	*p.to, err = p.parse(text)
	return err
}

func durationFlag(to *time.Duration) pflag.Value {
	return parsed[time.Duration]{to, units.ParseDuration}
}

func positiveDurationFlag(to *time.Duration) pflag.Value {
	return parsed[time.Duration]{to, func(text string) (time.Duration, error) {
		d, err := units.ParseDuration(text)
		if err == nil && d == 0 {
			err = errors.New("0 is not valid: use more, such as 2s")
		}
		return d, err
	}}
}

const noLimit = 1<<63 - 1

func countFlag(to *int64, least, most int64) pflag.Value {
	return parsed[int64]{to, func(text string) (int64, error) { return parseCount(text, least, most) }}
}

func parseCount(text string, least, most int64) (int64, error) {
	n, err := units.ParseCount(text)
	switch {
	case err == nil && n >= least && n <= most:
		return n, nil
	case most == noLimit:
		return 0, fmt.Errorf("%.40q is not valid: use a whole number of %d or more", text, least)
	}
	return 0, fmt.Errorf("%.40q is not valid: use a whole number from %d to %d", text, least, most)
}

// timeFlag reads a point in time, or a duration that is counted from now in the given direction.
func timeFlag(to *time.Time, direction int) pflag.Value {
	return parsed[time.Time]{to, func(text string) (time.Time, error) { return parseTime(text, direction) }}
}

func parseTime(text string, direction int) (time.Time, error) {
	if d, err := units.ParseDuration(text); err == nil {
		return time.Now().Add(time.Duration(direction) * d), nil
	}
	for _, layout := range []string{time.RFC3339, "2006-01-02T15:04:05", "2006-01-02T15:04", time.DateOnly} {
		if t, err := time.ParseInLocation(layout, strings.Replace(text, " ", "T", 1), time.Local); err == nil {
			return t, nil
		}
	}
	return time.Time{}, fmt.Errorf("%.40q is not a time: write a duration such as 15m, a local time such as '2030-01-31 09:00', or RFC 3339", text)
}

func parsePosition(text string) (uint64, error) {
	position, err := strconv.ParseUint(strings.TrimPrefix(text, "#"), 10, 64)
	if err != nil {
		return 0, fmt.Errorf("%.40q is not a position: use a number that `qengine peek` shows", text)
	}
	return position, nil
}

// triggerFlags adds --match and --filter, which choose messages as a selector does.
func triggerFlags(cmd *cobra.Command, match, filter *string) {
	cmd.Flags().StringVar(match, "match", "", "only addresses that fit this `PATTERN`, such as 'orders.*.new' or 'orders.>'")
	cmd.Flags().StringVar(filter, "filter", "", "only messages for which this `EXPRESSION` over address, headers and body holds")
}

// A setting is a key of the graph file that is also a flag.
type setting struct {
	key, usage string
	isSwitch   bool
}

func (s setting) flag() string { return strings.ReplaceAll(s.key, "_", "-") }

type settingFlags []setting

func (all settingFlags) register(cmd *cobra.Command) {
	for _, s := range all {
		if s.isSwitch {
			cmd.Flags().Bool(s.flag(), false, s.usage)
		} else {
			cmd.Flags().String(s.flag(), "", s.usage)
		}
	}
	cmd.Flags().SortFlags = false
}

// apply calls set with the settings to keep, except those to unset, and then with the flags that were given.
func (all settingFlags) apply(cmd *cobra.Command, set func(key, value string) error, keep []render.Setting, unset []string) error {
	var errs []error
	var keys []string
	for _, s := range all {
		keys = append(keys, s.key)
	}
	for i, key := range unset {
		if unset[i] = strings.ReplaceAll(strings.ToLower(key), "-", "_"); !slices.Contains(keys, unset[i]) {
			errs = append(errs, errors.New("--unset: "+units.UnknownKey(cmd.Parent().Name(), key, keys)))
		}
	}
	for _, s := range keep {
		if !slices.Contains(unset, s.Key) {
			errs = append(errs, set(s.Key, s.Value))
		}
	}
	for _, s := range all {
		if flag := cmd.Flags().Lookup(s.flag()); flag.Changed {
			errs = append(errs, set(s.key, flag.Value.String()))
		}
	}
	if err := errors.Join(errs...); err != nil {
		return usageError{err}
	}
	return nil
}

func (all settingFlags) given(cmd *cobra.Command) bool {
	return slices.ContainsFunc(all, func(s setting) bool { return cmd.Flags().Changed(s.flag()) })
}
