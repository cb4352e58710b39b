package queue

import (
	"encoding/json"
	"errors"
	"strings"
	"time"

	"github.com/queuegraph/qengine/internal/units"
)

// MarshalJSON writes the fields that are set, under the keys of the graph file.
func (c Config) MarshalJSON() ([]byte, error) {
	duration := func(d time.Duration) string {
		if d == 0 {
			return ""
		}
		return units.FormatDuration(max(d, 0))
	}
	var attempts *int
	if c.MaxAttempts != 0 {
		attempts = new(max(c.MaxAttempts, 0))
	}
	return json.Marshal(struct {
		Limit        int64     `json:"limit,omitempty"`
		LimitBytes   int64     `json:"limit_bytes,omitempty"`
		History      int64     `json:"history,omitempty"`
		Unmatched    Unmatched `json:"unmatched,omitempty"`
		Topic        bool      `json:"topic,omitempty"`
		SelfDestruct bool      `json:"self_destruct,omitempty"`
		Memory       bool      `json:"memory,omitempty"`
		Mailbox      bool      `json:"mailbox,omitempty"`
		TTL          string    `json:"ttl,omitempty"`
		MaxAttempts  *int      `json:"max_attempts,omitempty"`
		Backoff      string    `json:"backoff,omitempty"`
		MaxBackoff   string    `json:"max_backoff,omitempty"`
		AckWait      string    `json:"ack_wait,omitempty"`
		DedupeWindow string    `json:"dedupe_window,omitempty"`
	}{
		c.Limit, c.LimitBytes, c.History, c.Unmatched, c.Topic, c.SelfDestruct, c.Memory, c.Mailbox,
		duration(c.TTL), attempts, duration(c.Backoff), duration(c.MaxBackoff), duration(c.AckWait), duration(c.DedupeWindow),
	})
}

// UnmarshalJSON reads the keys of the graph file, and refuses any other.
func (c *Config) UnmarshalJSON(data []byte) error {
	*c = Config{}
	return units.SetFromJSON(data, c.Set)
}

var settingKeys = []string{
	"limit", "limit_bytes", "history", "unmatched", "topic", "self_destruct", "memory", "mailbox",
	"ttl", "max_attempts", "backoff", "max_backoff", "ack_wait", "dedupe_window",
}

// Set sets the field that has the given key in a graph file, from its text there.
func (c *Config) Set(key, value string) error {
	var err error
	switch strings.ToLower(key) {
	case "limit":
		c.Limit, err = positive(units.ParseCount(value))
	case "limit_bytes":
		c.LimitBytes, err = positive(units.ParseSize(value))
	case "history":
		c.History, err = units.ParseCount(value)
	case "unmatched":
		c.Unmatched = Unmatched(strings.ToLower(value))
	case "topic":
		c.Topic, err = units.ParseBool(value)
	case "self_destruct":
		c.SelfDestruct, err = units.ParseBool(value)
	case "memory":
		c.Memory, err = units.ParseBool(value)
	case "mailbox":
		c.Mailbox, err = units.ParseBool(value)
	case "ttl":
		c.TTL, err = units.ParseDuration(value)
	case "max_attempts":
		var n int64
		n, err = zeroIsOff(units.ParseCount(value))
		c.MaxAttempts = int(n)
	case "backoff":
		c.Backoff, err = zeroIsOff(units.ParseDuration(value))
	case "max_backoff":
		c.MaxBackoff, err = positive(units.ParseDuration(value))
	case "ack_wait":
		c.AckWait, err = positive(units.ParseDuration(value))
	case "dedupe_window":
		c.DedupeWindow, err = zeroIsOff(units.ParseDuration(value))
	default:
		return ErrInvalid.Withf("%s", units.UnknownKey("queue", key, settingKeys))
	}
	if err != nil {
		return ErrInvalid.Withf("%s: %v", key, err)
	}
	return nil
}

func positive[T ~int64](n T, err error) (T, error) {
	if err == nil && n == 0 {
		err = errors.New("0 is not valid: use more, or leave it out for the default")
	}
	return n, err
}

func zeroIsOff[T ~int64](n T, err error) (T, error) {
	if err == nil && n == 0 {
		n = Off
	}
	return n, err
}
