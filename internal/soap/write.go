package soap

import (
	"strconv"
	"strings"
)

type writer struct {
	*Envelope
	out []byte
}

// Bytes writes the envelope. Its Body and Headers must have passed Content and
// HeaderBlock, or come from Parse; every other value is escaped.
func (e *Envelope) Bytes() []byte {
	w := writer{e, make([]byte, 0, 1024+len(e.Body))}
	w.raw(`<s:Envelope xmlns:s="`, e.SOAP.namespace(), `" xmlns:a="`, e.Addressing.namespace(), `" xmlns:r="`, e.RM.namespace(), `"><s:Header>`)
	w.rmHeaders()
	w.addressingHeaders()
	w.raw(e.Headers...)
	if w.writesFault() {
		w.faultHeaders(e.Fault)
	}
	w.raw("</s:Header><s:Body>")
	switch {
	case w.writesFault():
		w.fault(e.Fault)
	case e.Kind != Application:
		w.control(&e.Control)
	default:
		w.out = append(w.out, e.Body...)
	}
	w.raw("</s:Body></s:Envelope>")
	return w.out
}

func (e *Envelope) writesFault() bool { return e.Fault != nil && len(e.Body) == 0 }

// action returns the action to write: the one given, or else the protocol's for this content.
func (e *Envelope) action() string {
	switch {
	case e.Action != "":
		return e.Action
	case e.Fault != nil:
		return e.Fault.action(e.Dialect)
	case e.Kind != Application:
		return e.RM.Action(string(e.Kind))
	case e.Sequence != nil && e.Sequence.Last:
		return e.RM.Action("LastMessage")
	case len(e.AckRequested) > 0:
		return e.RM.Action("AckRequested")
	}
	return e.RM.Action("SequenceAcknowledgement")
}

func (w *writer) raw(parts ...string) {
	for _, part := range parts {
		w.out = append(w.out, part...)
	}
}

func (w *writer) text(text string) { w.out = appendEscaped(w.out, text) }
func (w *writer) number(n uint64)  { w.out = strconv.AppendUint(w.out, n, 10) }

// element writes nothing for an empty value.
func (w *writer) element(name, value string) {
	if value != "" {
		w.raw("<", name, ">")
		w.text(value)
		w.raw("</", name, ">")
	}
}

func (w *writer) rmHeaders() {
	if s := w.Sequence; s != nil {
		w.raw(`<r:Sequence s:mustUnderstand="1">`)
		w.element("r:Identifier", s.ID)
		w.raw("<r:MessageNumber>")
		w.number(s.Number)
		w.raw("</r:MessageNumber>")
		if s.Last && w.RM == RM10 {
			w.raw("<r:LastMessage/>")
		}
		w.raw("</r:Sequence>")
	}
	for _, ack := range w.Acks {
		w.ack(ack)
	}
	for _, id := range w.AckRequested {
		w.raw("<r:AckRequested>")
		w.element("r:Identifier", id)
		w.raw("</r:AckRequested>")
	}
}

func (w *writer) ack(ack Ack) {
	w.raw("<r:SequenceAcknowledgement>")
	w.element("r:Identifier", ack.ID)
	ranges := ack.Ranges
	if len(ranges) == 0 && w.RM == RM10 {
		ranges = Ranges{{}}
	} else if len(ranges) == 0 {
		w.raw("<r:None/>")
	}
	for _, r := range ranges {
		w.raw(`<r:AcknowledgementRange Lower="`)
		w.number(r.Lower)
		w.raw(`" Upper="`)
		w.number(r.Upper)
		w.raw(`"/>`)
	}
	if ack.Final && w.RM != RM10 {
		w.raw("<r:Final/>")
	}
	if ack.Buffer >= 0 {
		w.raw(`<netrm:BufferRemaining xmlns:netrm="`, nsNetRM, `">`)
		w.number(uint64(ack.Buffer))
		w.raw("</netrm:BufferRemaining>")
	}
	w.raw("</r:SequenceAcknowledgement>")
}

func (w *writer) addressingHeaders() {
	w.raw(`<a:Action s:mustUnderstand="1">`)
	w.text(w.action())
	w.raw("</a:Action>")
	w.element("a:MessageID", w.MessageID)
	w.element("a:RelatesTo", w.RelatesTo)
	w.endpoint("a:ReplyTo", w.ReplyTo)
	to := w.To.Address
	if to == "" && w.Addressing == Addressing2004 { // which has no default
		to = w.Addressing.Anonymous()
	}
	if to != "" {
		w.raw(`<a:To s:mustUnderstand="1">`)
		w.text(to)
		w.raw("</a:To>")
	}
	for _, block := range w.To.Parameters {
		nameEnd := strings.IndexAny(block, " />")
		if w.Addressing == Addressing2004 || strings.Contains(block, "IsReferenceParameter") {
			w.raw(block)
		} else {
			w.raw(block[:nameEnd], ` xmlns:wsa.ref="`, nsWSA2005, `" wsa.ref:IsReferenceParameter="true"`, block[nameEnd:])
		}
	}
}

func (w *writer) endpoint(name string, e *Endpoint) {
	if e == nil {
		return
	}
	w.raw("<", name, "><a:Address>")
	w.text(e.Address)
	w.raw("</a:Address>")
	if len(e.Parameters) > 0 {
		w.raw("<a:ReferenceParameters>")
		w.raw(e.Parameters...)
		w.raw("</a:ReferenceParameters>")
	}
	w.raw("</", name, ">")
}

func (w *writer) control(c *Control) {
	w.raw("<r:", string(w.Kind), ">")
	switch w.Kind {
	case Create:
		w.endpoint("r:AcksTo", c.AcksTo)
		w.expires(c)
		if c.Offer != nil {
			w.raw("<r:Offer>")
			w.element("r:Identifier", c.Offer.ID)
			if w.RM != RM10 {
				w.endpoint("r:Endpoint", c.Offer.Endpoint)
				w.element("r:IncompleteSequenceBehavior", c.Incomplete)
			}
			w.raw("</r:Offer>")
		}
	case CreateResponse:
		w.element("r:Identifier", c.ID)
		w.expires(c)
		if w.RM != RM10 {
			w.element("r:IncompleteSequenceBehavior", c.Incomplete)
		}
		if c.AcksTo != nil {
			w.raw("<r:Accept>")
			w.endpoint("r:AcksTo", c.AcksTo)
			w.raw("</r:Accept>")
		}
	default:
		w.element("r:Identifier", c.ID)
		if c.LastNumber > 0 && w.RM != RM10 {
			w.element("r:LastMsgNumber", strconv.FormatUint(c.LastNumber, 10))
		}
	}
	w.raw("</r:", string(w.Kind), ">")
}

// expires leaves "never" out, because gSOAP takes PT0S as "now".
func (w *writer) expires(c *Control) {
	if c.Expires > 0 {
		w.element("r:Expires", "PT"+strconv.FormatFloat(float64(c.Expires.Milliseconds())/1000, 'f', -1, 64)+"S")
	}
}
