package wire

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"strconv"
	"strings"
	"time"

	"github.com/queuegraph/qengine/internal/link"
	"github.com/queuegraph/qengine/internal/units"
	"github.com/queuegraph/qengine/queue"
)

// ParseJSON reads the body of a request into v. An empty body leaves v alone,
// and a key that v does not have is refused.
func ParseJSON[T any](data []byte, v *T) error {
	data = bytes.TrimSpace(bytes.TrimPrefix(data, []byte("\xef\xbb\xbf")))
	if len(data) == 0 {
		return nil
	}
	if hasHugeList(data) {
		return queue.ErrTooLarge.Withf("the request has too many messages, tags or other members in one list: send at most %d in one call", link.MaxBatch)
	}
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.DisallowUnknownFields()
	err := decoder.Decode(v)
	if err == nil {
		if _, end := decoder.Token(); !errors.Is(end, io.EOF) {
			return queue.ErrInvalid.Withf("the request has more after its JSON object: send one object")
		}
		return nil
	}
	if wrongType, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		if wrongType.Field == "" {
			return queue.ErrInvalid.Withf("the request has a JSON %s where an object is expected", wrongType.Value)
		}
		return queue.ErrInvalid.Withf("%s cannot be the JSON %.60s: use a value of type %s", wrongType.Field, wrongType.Value, wrongType.Type.Kind())
	}
	if errors.Is(err, queue.ErrInvalid) {
		return err
	}
	return queue.ErrInvalid.Withf("the request is not the JSON that this call takes: %.200s", strings.TrimPrefix(err.Error(), "json: "))
}

// hasHugeList looks before decoding, since a member of two bytes can become one
// of hundreds. A list that is only somewhat too long is left to the call, to word the refusal.
func hasHugeList(data []byte) bool {
	const mostMembers, deepest = 2 * link.MaxBatch, 16
	if len(data) < 2*mostMembers {
		return false
	}
	var commas [deepest + 1]int // what lies deeper shares the last, and is no call's
	depth, inText := 0, false
	for i := 0; i < len(data); i++ {
		switch c := data[i]; {
		case c == '"':
			inText = !inText
		case inText && c == '\\':
			i++
		case inText:
		case c == '[' || c == '{':
			depth++
			commas[min(depth, deepest)] = 0
		case c == ']' || c == '}':
			depth = max(depth-1, 0)
		case c == ',':
			if commas[min(depth, deepest)]++; commas[min(depth, deepest)] >= mostMembers {
				return true
			}
		}
	}
	return false
}

// A Duration is written as people write it: "1.5s".
type Duration time.Duration

// MarshalJSON writes d as a string.
func (d Duration) MarshalJSON() ([]byte, error) {
	return json.Marshal(units.FormatDuration(time.Duration(d)))
}

// UnmarshalJSON reads a duration with its unit.
func (d *Duration) UnmarshalJSON(data []byte) error {
	if string(data) == "null" {
		return nil
	}
	parsed, err := units.ParseDuration(scalarText(data))
	if err != nil {
		return queue.ErrInvalid.Withf("%.200v", err)
	}
	*d = Duration(parsed)
	return nil
}

// A Tag names a delivery. It is written as a string, since JavaScript's numbers
// lose digits, and read from a string or a number.
type Tag uint64

func (t Tag) String() string { return strconv.FormatUint(uint64(t), 10) }

// MarshalJSON writes t as a string.
func (t Tag) MarshalJSON() ([]byte, error) { return []byte(`"` + t.String() + `"`), nil }

// UnmarshalJSON reads t from a string or a number.
func (t *Tag) UnmarshalJSON(data []byte) error {
	n, err := strconv.ParseUint(scalarText(data), 10, 64)
	if err != nil {
		return queue.ErrInvalid.Withf("%.40q is not a tag: use the tag of a delivery, as it came", scalarText(data))
	}
	*t = Tag(n)
	return nil
}

func scalarText(data []byte) string {
	var text string
	if json.Unmarshal(data, &text) != nil {
		return string(data)
	}
	return text
}
