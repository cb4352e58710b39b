package core

import (
	"encoding/json"
	"strings"

	"github.com/queuegraph/qengine/deadletter"
	"github.com/queuegraph/qengine/internal/record"
	"github.com/queuegraph/qengine/selector"
)

// A subject is the message that is being routed. Its record is fetched only if
// something asks for it, which a hop without a trigger does not.
type subject struct {
	ref
	content   content
	candidate *candidate
}

func (c *Core) contentOf(m *subject) content {
	if m.content.rec == nil {
		m.content = c.contentAt(m.ref)
	}
	return m.content
}

// contentAt returns the message as it is in r's queue: the record in its home,
// with the bounces on the way applied. A return therefore restores the envelope for free.
func (c *Core) contentAt(r ref) content {
	bounces := 0
	for ; r.has(borrowed); r = c.upstream(r) {
		if r.has(bounced) {
			bounces++
		}
	}
	m := content{c.ownRecord(r), r.queue().space}
	for range bounces {
		m.rec = bounce(m.rec)
	}
	return m
}

func bounce(rec record.Record) record.Record {
	out := rec.WithEnvelope(deadletter.Bounce(rec.Envelope()))
	out.SetFlag(record.HadReturn, rec.ReturnAddress() != "")
	return out
}

// A candidate decodes a message for filters, each part at most once.
type candidate struct {
	content content
	headers map[string]string
	parsed  bool
	body    any
	bodyErr error
}

func (c *Core) candidateOf(m *subject) *candidate {
	if m.candidate == nil {
		m.candidate = &candidate{content: c.contentOf(m)}
	}
	return m.candidate
}

func (m *candidate) Address() string { return m.content.rec.Address() }

func (m *candidate) Headers() map[string]string {
	if m.headers == nil {
		m.headers = map[string]string{}
		m.content.rec.EachHeader(func(name, value string) {
			name = strings.ToLower(name)
			if _, seen := m.headers[name]; !seen {
				m.headers[name] = value
			}
		})
	}
	return m.headers
}

func (m *candidate) Body() (any, error) {
	if !m.parsed {
		m.parsed, m.bodyErr = true, json.Unmarshal(m.content.body(), &m.body)
	}
	return m.body, m.bodyErr
}

// triggers reports whether t matches the message. A filter that fails does not.
func (c *Core) triggers(t *selector.Trigger, m *subject) bool {
	if !t.MatchesAddress(c.contentOf(m).rec.Address()) {
		return false
	}
	ok, _ := t.Passes(c.candidateOf(m))
	return ok
}
