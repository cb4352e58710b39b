// Package wire says how messages, errors and consumers look outside the
// process: as headers and JSON, which HTTP and plain NATS share, and as the
// binary frames of the Go client.
package wire

import (
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/queuegraph/qengine/internal/units"
	"github.com/queuegraph/qengine/queue"
)

// Headers of a request that are never stored with its message.
const (
	// HeaderToken names the user of a NATS request.
	HeaderToken = "Qengine-Token"
	// HeaderWait is how long a publish may wait for room.
	HeaderWait = "Qengine-Wait"
)

// Headers that describe a delivery, beside its envelope.
const (
	HeaderTag       = "Qengine-Tag"
	HeaderAttempt   = "Qengine-Attempt"
	HeaderBodyBytes = "Qengine-Body-Bytes" // set only when the body did not fit the reply
)

const (
	// HTTPHeaderPrefix marks the HTTP headers that become a message's headers.
	HTTPHeaderPrefix = "Qengine-Header-"
	natsMessageID    = "Nats-Msg-Id"
	ownPrefix        = "Qengine-"
)

// FromNATS returns the message that a NATS message stands for. Envelope
// headers become fields, and the others are kept exactly. Nats-Msg-Id is kept,
// and is also the id unless Qengine-Id gives one. The result shares memory with the arguments.
func FromNATS(header map[string][]string, body []byte) (queue.Message, error) {
	m, err := readEnvelope(header, body, func(name string) (string, bool) { return name, true })
	if m.ID == "" {
		m.ID = m.Headers.Get(natsMessageID)
	}
	return m, err
}

// FromHTTP is FromNATS for an HTTP request, of whose other headers only those
// that start with HTTPHeaderPrefix are kept, without it.
func FromHTTP(header http.Header, body []byte) (queue.Message, error) {
	return readEnvelope(header, body, func(name string) (string, bool) {
		if !hasPrefixFold(name, HTTPHeaderPrefix) {
			return "", false
		}
		return name[len(HTTPHeaderPrefix):], true
	})
}

func readEnvelope(header map[string][]string, body []byte, keep func(name string) (string, bool)) (queue.Message, error) {
	m := queue.Message{Body: body}
	for name, values := range header {
		if set := fieldSetter(name); set != nil {
			all := queue.Headers(header).Values(name)
			if len(all) != 1 {
				return m, queue.ErrInvalid.Withf("the header %s has %d values: give one", name, len(all))
			}
			if err := set(&m, all[0]); err != nil {
				return m, queue.ErrInvalid.Withf("the header %s: %v", name, err)
			}
		} else if kept, ok := keep(name); ok && !describesCall(kept) {
			if m.Headers == nil {
				m.Headers = make(queue.Headers, len(header))
			}
			m.Headers[kept] = values
		}
	}
	return m, nil
}

// describesCall reports whether a header belongs to one request or delivery, and not to its message.
func describesCall(name string) bool {
	for _, own := range [...]string{HeaderToken, HeaderWait, HeaderTag, HeaderAttempt, HeaderBodyBytes} {
		if strings.EqualFold(name, own) {
			return true
		}
	}
	return false
}

func fieldSetter(name string) func(m *queue.Message, text string) error {
	if !hasPrefixFold(name, ownPrefix) {
		return nil
	}
	switch http.CanonicalHeaderKey(name) {
	case queue.HeaderID:
		return func(m *queue.Message, text string) error { m.ID = text; return nil }
	case queue.HeaderAddress:
		return func(m *queue.Message, text string) error { m.Address = text; return nil }
	case queue.HeaderReturnAddress:
		return func(m *queue.Message, text string) error { m.ReturnAddress = text; return nil }
	case queue.HeaderGroup:
		return func(m *queue.Message, text string) error { m.Group = text; return nil }
	case queue.HeaderPriority:
		return func(m *queue.Message, text string) (err error) {
			if m.Priority, err = strconv.Atoi(text); err != nil {
				return queue.ErrInvalid.Withf("%.40q is not a priority: use 0 to %d, higher first", text, queue.MaxPriority)
			}
			return nil
		}
	case queue.HeaderTTL:
		return func(m *queue.Message, text string) (err error) { m.TTL, err = units.ParseDuration(text); return err }
	case queue.HeaderDelay:
		return func(m *queue.Message, text string) (err error) { m.Delay, err = units.ParseDuration(text); return err }
	}
	return nil
}

func hasPrefixFold(text, prefix string) bool {
	return len(text) >= len(prefix) && strings.EqualFold(text[:len(prefix)], prefix)
}

// NATSHeader returns m's headers together with its envelope. The map is new,
// and its values are shared with m.
func NATSHeader(m *queue.Message) map[string][]string {
	header := make(map[string][]string, len(m.Headers)+4)
	for name, values := range m.Headers {
		if !describesCall(name) {
			header[name] = values
		}
	}
	set := func(name, value string, isSet bool) {
		if isSet {
			header[name] = []string{value}
		}
	}
	delay := m.Delay
	if !m.NotBefore.IsZero() {
		delay = max(delay, time.Until(m.NotBefore))
	}
	set(queue.HeaderID, m.ID, m.ID != "")
	set(queue.HeaderAddress, m.Address, m.Address != "")
	set(queue.HeaderReturnAddress, m.ReturnAddress, m.ReturnAddress != "")
	set(queue.HeaderGroup, m.Group, m.Group != "")
	set(queue.HeaderPriority, strconv.Itoa(m.Priority), m.Priority != 0)
	set(queue.HeaderTTL, m.TTL.String(), m.TTL > 0)
	set(queue.HeaderDelay, delay.String(), delay > 0)
	return header
}

// Wait returns the duration in a request's HeaderWait, or 0 without one.
func Wait(header map[string][]string) (time.Duration, error) {
	text := queue.Headers(header).Get(HeaderWait)
	if text == "" {
		return 0, nil
	}
	wait, err := units.ParseDuration(text)
	if err != nil {
		return 0, queue.ErrInvalid.Withf("the header %s: %v", HeaderWait, err)
	}
	return wait, nil
}
