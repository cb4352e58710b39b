package selector

import (
	"encoding/json"
	"strings"

	"github.com/queuegraph/qengine/credit"
	"github.com/queuegraph/qengine/internal/units"
	"github.com/queuegraph/qengine/queue"
)

// MarshalJSON writes the fields that are set, under the keys of the graph file.
func (c Config) MarshalJSON() ([]byte, error) {
	var window *int
	if c.Credit != 0 {
		window = new(max(c.Credit, 0))
	}
	return json.Marshal(struct {
		Name   string `json:"name,omitempty"`
		From   string `json:"from,omitempty"`
		Match  string `json:"match,omitempty"`
		Filter string `json:"filter,omitempty"`
		When   When   `json:"when,omitempty"`
		Move   string `json:"move,omitempty"`
		Copy   string `json:"copy,omitempty"`
		Bounce string `json:"bounce,omitempty"`
		Credit *int   `json:"credit,omitempty"`
		Pay    Pay    `json:"pay,omitempty"`
		Paused bool   `json:"paused,omitempty"`
	}{c.Name, c.From, c.Match, c.Filter, c.When, c.Move, c.Copy, c.Bounce, window, c.Pay, c.Paused})
}

// UnmarshalJSON reads the keys of the graph file, and refuses any other.
func (c *Config) UnmarshalJSON(data []byte) error {
	*c = Config{}
	return units.SetFromJSON(data, c.Set)
}

var settingKeys = []string{"name", "from", "match", "filter", "when", "move", "copy", "bounce", "credit", "pay", "paused"}

// Set sets the field that has the given key in a graph file, from its text there.
func (c *Config) Set(key, value string) error {
	var err error
	switch strings.ToLower(key) {
	case "name":
		c.Name = value
	case "from":
		c.From = value
	case "match":
		c.Match = value
	case "filter":
		c.Filter = value
	case "when":
		c.When = When(strings.ToLower(value))
	case "move":
		c.Move = value
	case "copy":
		c.Copy = value
	case "bounce":
		c.Bounce = value
	case "credit":
		var window int64
		if window, err = units.ParseCount(value); err == nil {
			c.Credit = credit.Setting(int(window))
		}
	case "pay":
		c.Pay = Pay(strings.ToLower(value))
	case "paused":
		c.Paused, err = units.ParseBool(value)
	default:
		return queue.ErrInvalid.Withf("%s", units.UnknownKey("selector", key, settingKeys))
	}
	if err != nil {
		return queue.ErrInvalid.Withf("%s: %v", key, err)
	}
	return nil
}
