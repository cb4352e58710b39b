package units

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/queuegraph/qengine/internal/suggest"
)

// ParseBool reads true, yes or on, and false, no or off, in any case.
func ParseBool(text string) (bool, error) {
	switch strings.ToLower(strings.TrimSpace(text)) {
	case "true", "yes", "on":
		return true, nil
	case "false", "no", "off":
		return false, nil
	}
	return false, fmt.Errorf("%.40q is not a switch: write true or false", text)
}

// UnknownKey words the refusal of a key that is not among the known ones.
func UnknownKey(owner, key string, known []string) string {
	return fmt.Sprintf("%.40q is not a setting of a %s%s: use %s", key, owner, suggest.Hint(key, slices.Values(known)), strings.Join(known, ", "))
}

// SetFromJSON calls set with each key of a JSON object and the text of its
// value, and returns all the errors together. A null value is passed over.
func SetFromJSON(data []byte, set func(key, value string) error) error {
	var fields map[string]json.RawMessage
	if err := json.Unmarshal(data, &fields); err != nil {
		return fmt.Errorf("settings must be a JSON object: %w", err)
	}
	var errs []error
	for _, key := range slices.Sorted(maps.Keys(fields)) {
		text := string(fields[key])
		switch text[0] {
		case 'n':
			continue
		case '"':
			errs = append(errs, json.Unmarshal(fields[key], &text))
		}
		errs = append(errs, set(key, text))
	}
	return errors.Join(errs...)
}
