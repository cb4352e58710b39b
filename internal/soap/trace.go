package soap

import (
	"net/http"
	"regexp"
	"strings"
)

// The headers of W3C Trace Context, as it spells them.
const (
	TraceParent = "traceparent"
	TraceState  = "tracestate"
)

const maxTraceBytes = 4096

var traceParentPattern = regexp.MustCompile(`^[0-9a-f]{2}-[0-9a-f]{32}-[0-9a-f]{16}-[0-9a-f]{2}(-|$)`)

// Trace is the W3C Trace Context of an envelope, which travels in HTTP headers.
type Trace struct {
	Parent string
	State  string `json:",omitempty"`
}

// TraceOf takes the values of the two headers. It leaves out what is not valid,
// since a broken trace is no reason to hold a message up.
func TraceOf(parents, states []string) (t Trace) {
	if len(parents) != 1 || !fitsHeader(parents[0]) || !traceParentPattern.MatchString(parents[0]) {
		return t
	}
	t.Parent = parents[0]
	if state := strings.Join(states, ","); fitsHeader(state) {
		t.State = state
	}
	return t
}

func fitsHeader(value string) bool {
	return len(value) <= maxTraceBytes && !strings.ContainsFunc(value, func(r rune) bool { return r < ' ' && r != '\t' || r > '~' })
}

func (t Trace) setHeaders(header http.Header) {
	if t.Parent != "" {
		header.Set(TraceParent, t.Parent)
	}
	if t.State != "" {
		header.Set(TraceState, t.State)
	}
}
