// Package deadletter defines the reasons for an exception, what an exception
// and a bounce do to a message's envelope, and how a redrive undoes it.
//
// A program reads a dead letter with [Of], and sends it back with an engine's
// Redrive. The functions here neither block nor store anything. A message that
// they return shares its body, and may share headers, with the one they were given.
package deadletter

import (
	"maps"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/queuegraph/qengine/queue"
)

// A Reason says why a message raised an exception, or was discarded or refused.
type Reason string

// The reasons.
const (
	Overflow     Reason = "overflow"      // the queue was at its limit
	Unroutable   Reason = "unroutable"    // no selector matched
	NoQueue      Reason = "no-queue"      // it was published to a queue that does not exist
	Rejected     Reason = "rejected"      // a consumer rejected it
	MaxAttempts  Reason = "max-attempts"  // too many attempts failed
	Expired      Reason = "expired"       // its time to live ended
	QueueDeleted Reason = "queue-deleted" // its queue was deleted, or destroyed itself
	HopLimit     Reason = "hop-limit"     // it went round a cycle
	Abandoned    Reason = "abandoned"     // its producer had confirmed it and could not pass it on
	Restart      Reason = "restart"       // discards only: it was in a memory queue
	DiskFull     Reason = "disk-full"     // refusals only
	Invalid      Reason = "invalid"       // refusals only: it was malformed or too large
)

// MaxHops is how many hops through exception selectors and "@address" a message
// may make, without reaching a consumer, before it is parked in dead-letter.
const MaxHops = 32

// The headers that exceptions and bounces add.
const (
	HeaderReason                = "Qengine-Reason"
	HeaderDetail                = "Qengine-Detail" // the text given with a reject
	HeaderQueue                 = "Qengine-Queue"
	HeaderTime                  = "Qengine-Time" // RFC 3339, UTC
	HeaderAttempts              = "Qengine-Attempts"
	HeaderOriginalAddress       = "Qengine-Original-Address"
	HeaderOriginalReturnAddress = "Qengine-Original-Return-Address"
)

// MaxDetailBytes is the length to which an exception's Detail is cut.
const MaxDetailBytes = 1024

// An Exception records why, where and when a message left its ordinary way.
type Exception struct {
	Reason   Reason
	Detail   string
	Queue    string
	Time     time.Time
	Attempts int
}

// Mark returns m with the exception in its headers, in place of any earlier
// one, its envelope saved and its time to live cleared. m is not changed.
func (x Exception) Mark(m queue.Message) queue.Message {
	m = saveEnvelope(m)
	m.Headers.Set(HeaderReason, string(x.Reason))
	m.Headers.Set(HeaderQueue, x.Queue)
	m.Headers.Set(HeaderTime, x.Time.UTC().Format(time.RFC3339Nano))
	m.Headers.Set(HeaderAttempts, strconv.Itoa(x.Attempts))
	setOrDelete(m.Headers, HeaderDetail, oneLine(x.Detail))
	m.TTL = 0
	return m
}

// Of returns the exception recorded in m's headers, if there is one.
func Of(m queue.Message) (Exception, bool) {
	x := Exception{
		Reason: Reason(m.Headers.Get(HeaderReason)),
		Detail: m.Headers.Get(HeaderDetail),
		Queue:  m.Headers.Get(HeaderQueue),
	}
	// A header that does not parse leaves its field zero.
	x.Time, _ = time.Parse(time.RFC3339Nano, m.Headers.Get(HeaderTime))
	x.Attempts, _ = strconv.Atoi(m.Headers.Get(HeaderAttempts))
	return x, x.Reason != ""
}

// Bounce returns m with its return address, if it has one, as its address. The
// original envelope is saved, unless an exception has saved it. m is not changed.
func Bounce(m queue.Message) queue.Message {
	if m.Headers.Get(HeaderReason) == "" {
		m = saveEnvelope(m)
	}
	if m.ReturnAddress != "" {
		m.Address, m.ReturnAddress = m.ReturnAddress, ""
	}
	return m
}

// Restore returns m as it was before its latest exception. m is not changed.
func Restore(m queue.Message) queue.Message {
	if address := m.Headers.Get(HeaderOriginalAddress); address != "" {
		m.Address, m.ReturnAddress = address, m.Headers.Get(HeaderOriginalReturnAddress)
	}
	m.Headers = maps.Clone(m.Headers)
	for _, name := range []string{
		HeaderReason, HeaderDetail, HeaderQueue, HeaderTime, HeaderAttempts, HeaderOriginalAddress, HeaderOriginalReturnAddress,
	} {
		m.Headers.Del(name)
	}
	return m
}

func saveEnvelope(m queue.Message) queue.Message {
	headers := make(queue.Headers, len(m.Headers)+7)
	maps.Copy(headers, m.Headers)
	headers.Set(HeaderOriginalAddress, m.Address)
	setOrDelete(headers, HeaderOriginalReturnAddress, m.ReturnAddress)
	m.Headers = headers
	return m
}

func setOrDelete(h queue.Headers, name, value string) {
	if h.Del(name); value != "" {
		h.Add(name, value)
	}
}

// oneLine makes any text fit for a header.
func oneLine(text string) string {
	text = strings.ToValidUTF8(text[:min(len(text), MaxDetailBytes)], "")
	return strings.TrimSpace(strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return ' '
		}
		return r
	}, text))
}
