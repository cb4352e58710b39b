// Package rmmessage maps between a SOAP envelope and a message in a queue.
package rmmessage

import (
	"cmp"
	"fmt"
	"strconv"

	"github.com/queuegraph/qengine/internal/soap"
	"github.com/queuegraph/qengine/queue"
)

// The headers of a message that came from SOAP or goes to it.
const (
	Action    = "Soap-Action"
	Header    = "Soap-Header"
	MessageID = "Soap-Message-Id"
	Fault     = "Soap-Fault"
	Sequence  = "Wsrm-Sequence"
	Number    = "Wsrm-Number"
	RequestID = "Wsrm-Request-Id"
)

// FromEnvelope returns the message that an envelope carries. They share the body.
func FromEnvelope(env *soap.Envelope) queue.Message {
	headers := make(queue.Headers, 4)
	set := func(name, value string) {
		if value != "" {
			headers[name] = []string{value}
		}
	}
	set(Action, env.Action)
	set(MessageID, env.MessageID)
	set(soap.TraceParent, env.Trace.Parent)
	set(soap.TraceState, env.Trace.State)
	if env.Sequence != nil {
		set(Sequence, env.Sequence.ID)
		set(Number, strconv.FormatUint(env.Sequence.Number, 10))
	}
	if env.Fault != nil {
		set(Fault, env.Fault.Error())
	}
	if len(env.Headers) > 0 {
		headers[Header] = env.Headers
	}
	return queue.Message{Headers: headers, Body: env.Body}
}

// Content is the application's part of an envelope, checked and ready to send.
type Content struct {
	Action  string
	Headers []string `json:",omitempty"`
	Body    []byte
	Trace   soap.Trace `json:",omitzero"`
}

// ContentOf returns what a message sends, or why it cannot be sent. The
// message's own action overrides the given one.
func ContentOf(m *queue.Message, action string) (Content, error) {
	body, err := soap.Content(m.Body)
	if err != nil {
		return Content{}, fmt.Errorf("the body is not well-formed XML for a SOAP Body: %s", soap.Clip(err.Error(), 300))
	}
	c := Content{Action: cmp.Or(m.Headers.Get(Action), action), Body: body}
	c.Trace = soap.TraceOf(m.Headers.Values(soap.TraceParent), m.Headers.Values(soap.TraceState))
	if c.Action == "" {
		return Content{}, fmt.Errorf("there is no action: give the message a %s header, or the source an action", Action)
	}
	if err := soap.CheckAction(c.Action); err != nil {
		return Content{}, err
	}
	for _, text := range m.Headers.Values(Header) {
		block, err := soap.HeaderBlock(text)
		if err != nil {
			return Content{}, fmt.Errorf("a %s header is not a well-formed header block: %s", Header, soap.Clip(err.Error(), 300))
		}
		c.Headers = append(c.Headers, block)
	}
	return c, nil
}

// Fill puts the content into an envelope.
func (c Content) Fill(env *soap.Envelope) {
	env.Action, env.Headers, env.Body, env.Trace = c.Action, c.Headers, c.Body, c.Trace
}

// Size returns about how many bytes a message takes.
func Size(m *queue.Message) int {
	size := len(m.Body)
	for name, values := range m.Headers {
		for _, value := range values {
			size += len(name) + len(value)
		}
	}
	return size
}
