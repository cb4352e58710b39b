package selector

import (
	"errors"
	"strings"
	"unicode"

	"github.com/queuegraph/qengine/queue"
)

// A Trigger is a compiled match and filter. It is safe for concurrent use.
type Trigger struct {
	pattern []string // nil matches every address
	filter  *filter
}

// NewTrigger compiles an address pattern and a filter. Either may be empty.
func NewTrigger(match, filterText string) (*Trigger, error) {
	var t Trigger
	var matchErr, filterErr error
	if match != "" {
		t.pattern, matchErr = parsePattern(match)
	}
	if filterText != "" {
		t.filter, filterErr = compileFilter(filterText)
	}
	if err := errors.Join(matchErr, filterErr); err != nil {
		return nil, err
	}
	return &t, nil
}

func parsePattern(match string) ([]string, error) {
	if len(match) > queue.MaxAddressBytes {
		return nil, queue.ErrInvalid.Withf("match has %d bytes: use at most %d", len(match), queue.MaxAddressBytes)
	}
	tokens := strings.Split(match, ".")
	for i, token := range tokens {
		var fix string
		switch {
		case token == "" || strings.ContainsFunc(token, func(r rune) bool { return unicode.IsSpace(r) || unicode.IsControl(r) }):
			fix = "join tokens by single dots, without spaces"
		case len(token) > 1 && strings.ContainsAny(token, "*>"):
			fix = "a wildcard must be a whole token"
		case token == ">" && i < len(tokens)-1:
			fix = "> must be the last token, and * stands for one token"
		default:
			continue
		}
		return nil, queue.ErrInvalid.Withf(`match %q is not valid: %s, as in "orders.*.new" or "orders.>"`, match, fix)
	}
	return tokens, nil
}

// MatchesAddress reports whether the pattern alone matches.
func (t *Trigger) MatchesAddress(address string) bool {
	more := true
	for _, want := range t.pattern {
		if !more {
			return false
		}
		if want == ">" {
			return true
		}
		var token string
		token, address, more = strings.Cut(address, ".")
		if want != "*" && want != token {
			return false
		}
	}
	return t.pattern == nil || !more
}

// Passes reports whether the filter alone matches. A filter that fails on a
// message does not match it, and the failure is returned.
func (t *Trigger) Passes(c Candidate) (bool, error) {
	if t.filter == nil {
		return true, nil
	}
	return t.filter.passes(c)
}

// A Candidate is a message as a filter sees it. A filter asks only for the parts that it names.
type Candidate interface {
	Address() string
	// Headers returns the first value of each header, by its name in lower case.
	Headers() map[string]string
	// Body returns the body as encoding/json decodes it.
	Body() (any, error)
}
