package soap

import (
	"fmt"
	"strings"
)

// Code says whose fault it is, in SOAP 1.2's words.
type Code string

// The codes of SOAP.
const (
	Sender          Code = "Sender"
	Receiver        Code = "Receiver"
	MustUnderstand  Code = "MustUnderstand"
	VersionMismatch Code = "VersionMismatch"
)

// The subcodes of WS-RM and WS-Addressing, by local name.
const (
	UnknownSequence           = "UnknownSequence"
	SequenceTerminated        = "SequenceTerminated"
	SequenceClosed            = "SequenceClosed"
	InvalidAcknowledgement    = "InvalidAcknowledgement"
	MessageNumberRollover     = "MessageNumberRollover"
	LastMessageNumberExceeded = "LastMessageNumberExceeded"
	CreateSequenceRefused     = "CreateSequenceRefused"
	WSRMRequired              = "WSRMRequired"
	ActionNotSupported        = "ActionNotSupported"
)

// Fault is a SOAP fault.
type Fault struct {
	Code    Code
	Subcode string
	Reason  string
	// Sequence is the identifier that the fault is about, if it says.
	Sequence string
	// Rejected is the acknowledgement that an InvalidAcknowledgement is about. It is only written.
	Rejected *Ack
	// Busy is Microsoft's ConnectionLimitReached, under CreateSequenceRefused.
	Busy bool
	// TooLarge marks a request that was refused for its size.
	TooLarge bool
}

// Senderf returns a fault that blames the message.
func Senderf(subcode, format string, args ...any) *Fault {
	return &Fault{Code: Sender, Subcode: subcode, Reason: fmt.Sprintf(format, args...)}
}

// About names the sequence that the fault is about, and returns the fault.
func (f *Fault) About(sequence string) *Fault {
	f.Sequence = sequence
	return f
}

func (f *Fault) Error() string {
	code := string(f.Code)
	if f.Subcode != "" {
		code += "/" + clip(f.Subcode)
	}
	return code + ": " + Clip(f.Reason, 1000)
}

// EndsSequence reports whether the sequence that the fault is about can take no more messages.
func (f *Fault) EndsSequence() bool {
	switch f.Subcode {
	case UnknownSequence, SequenceTerminated, SequenceClosed, InvalidAcknowledgement, MessageNumberRollover, LastMessageNumberExceeded:
		return true
	}
	return false
}

func (f *Fault) isRM() bool {
	return f.EndsSequence() || f.Subcode == CreateSequenceRefused || f.Subcode == WSRMRequired
}

func localName(qname string) string { return qname[strings.LastIndexByte(qname, ':')+1:] }

func faultSequence(holder *node) string {
	for _, n := range []*node{holder, holder.find("Detail"), holder.find("detail")} {
		if id := n.find("Identifier"); id != nil {
			return id.text
		}
		if ack := n.find("SequenceAcknowledgement"); ack != nil {
			return ack.find("Identifier").value()
		}
	}
	return ""
}

// fault reads a Fault element, adding to what a SequenceFault header gave.
func (r *reader) fault(n *node) {
	if r.env.Fault == nil {
		r.env.Fault = &Fault{}
	}
	f := r.env.Fault
	f.Reason = n.find("faultstring").value() + n.find("Reason").find("Text").value()
	if id := faultSequence(n); id != "" {
		f.Sequence = id
	}
	code, subcode, dotted := strings.Cut(localName(n.find("faultcode").value()+n.find("Code").find("Value").value()), ".")
	if !dotted {
		sub := n.find("Code").find("Subcode")
		subcode = localName(sub.find("Value").value())
		f.Busy = localName(sub.find("Subcode").find("Value").value()) == "ConnectionLimitReached"
	}
	switch code {
	case "Client", string(Sender):
		f.Code = Sender
	case "Server", string(Receiver):
		f.Code = Receiver
	case string(MustUnderstand), string(VersionMismatch):
		f.Code = Code(code)
	default: // SOAP 1.1 puts the subcode in the code's place.
		f.Code, subcode = Sender, code
		if code == "EndpointUnavailable" || code == "InternalServiceFault" || code == "ServerTooBusy" {
			f.Code = Receiver
		}
	}
	if f.Subcode == "" {
		f.Subcode = subcode
	}
}

// subcodeIn returns the fault's subcode as a qualified name, or "" if the dialect lacks it.
func (f *Fault) subcodeIn(d Dialect) string {
	switch {
	case f.Subcode == "":
		return ""
	case !f.isRM():
		return "a:" + f.Subcode
	case d.RM == RM10 && f.Subcode == WSRMRequired:
		return ""
	case d.RM == RM10 && f.Subcode == SequenceClosed:
		return "r:" + SequenceTerminated
	case d.RM != RM10 && f.Subcode == LastMessageNumberExceeded:
		return "r:" + SequenceClosed
	}
	return "r:" + f.Subcode
}

func (f *Fault) action(d Dialect) string {
	switch {
	case f.isRM() && d.RM != RM10:
		return d.RM.Action("fault")
	case f.Subcode == "" && d.Addressing != Addressing2004:
		return nsWSA2005 + "/soap/fault"
	}
	return d.Addressing.namespace() + "/fault"
}

// faultHeaders writes what a fault puts in the Header.
func (w *writer) faultHeaders(f *Fault) {
	if subcode := f.subcodeIn(w.Dialect); w.SOAP == SOAP11 && f.isRM() && subcode != "" && f.Subcode != CreateSequenceRefused {
		w.raw("<r:SequenceFault>")
		w.element("r:FaultCode", subcode)
		if w.RM == RM10 {
			w.element("r:Identifier", f.Sequence)
		}
		w.raw("</r:SequenceFault>")
	}
	if w.SOAP != SOAP11 && f.Code == MustUnderstand {
		for _, name := range w.Mandatory {
			if name.Space != "" {
				w.raw(`<s:NotUnderstood qname="n:`, name.Local, `" xmlns:n="`)
				w.text(name.Space)
				w.raw(`"/>`)
			}
		}
	}
}

func (w *writer) faultDetail(name string, f *Fault) {
	if f.Sequence == "" {
		return
	}
	w.raw("<", name, ">")
	if ack := f.Rejected; f.Subcode == InvalidAcknowledgement && ack != nil {
		w.ack(*ack)
	} else {
		w.element("r:Identifier", f.Sequence)
	}
	w.raw("</", name, ">")
}

func (w *writer) fault(f *Fault) {
	subcode := f.subcodeIn(w.Dialect)
	w.raw("<s:Fault>")
	if w.SOAP == SOAP11 {
		code := "s:" + strings.NewReplacer(string(Sender), "Client", string(Receiver), "Server").Replace(string(f.Code))
		if subcode != "" && (!f.isRM() || f.Subcode == CreateSequenceRefused) {
			code = subcode
		}
		w.element("faultcode", code)
		w.element("faultstring", f.Reason)
		if w.RM != RM10 {
			w.faultDetail("detail", f) // the 1.1 schema has no place for it in SequenceFault
		}
		w.raw("</s:Fault>")
		return
	}
	w.raw("<s:Code>")
	w.element("s:Value", "s:"+string(f.Code))
	if subcode != "" {
		w.raw("<s:Subcode>")
		w.element("s:Value", subcode)
		if f.Busy {
			w.raw(`<s:Subcode><s:Value xmlns:netrm="`, nsNetRM, `">netrm:ConnectionLimitReached</s:Value></s:Subcode>`)
		}
		w.raw("</s:Subcode>")
	}
	w.raw(`</s:Code><s:Reason><s:Text xml:lang="en">`)
	w.text(f.Reason)
	w.raw("</s:Text></s:Reason>")
	w.faultDetail("s:Detail", f)
	w.raw("</s:Fault>")
}
