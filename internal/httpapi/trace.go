package httpapi

import (
	"regexp"

	"github.com/queuegraph/qengine/queue"
)

// The headers of W3C Trace Context.
const traceParent, traceState = "traceparent", "tracestate"

// A later version of the format may add fields.
var validTraceParent = regexp.MustCompile(`^[0-9a-f]{2}-[0-9a-f]{32}-[0-9a-f]{16}-[0-9a-f]{2}(-[!-~]{0,200})?$`)

// passTrace puts the request's trace context in m, unless m has its own.
// Tracing libraries add it unasked, so one that is not valid is dropped and fails nothing.
func (c *call) passTrace(m *queue.Message) {
	parent := c.r.Header.Values(traceParent)
	if len(parent) != 1 || m.Headers.Get(traceParent) != "" || !validTraceParent.MatchString(parent[0]) {
		return
	}
	if m.Headers == nil {
		m.Headers = queue.Headers{}
	}
	m.Headers.Set(traceParent, parent[0])
	if state := c.r.Header.Values(traceState); len(state) > 0 {
		m.Headers.Del(traceState)
		m.Headers[traceState] = state
	}
}
