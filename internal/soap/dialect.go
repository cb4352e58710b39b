// Package soap reads and writes the envelopes of WS-ReliableMessaging: SOAP 1.1
// and 1.2, both versions of WS-Addressing, and WS-RM 1.0 and 1.1/1.2.
//
// Reading is liberal: any prefix, element order, charset and padding. Writing is
// exact: it follows the schemas, and the same Envelope always gives the same bytes.
package soap

import (
	"fmt"
	"strings"
)

// Version is a version of SOAP.
type Version string

// Addressing is a version of WS-Addressing.
type Addressing string

// RM is a version of WS-ReliableMessaging. 1.2 is 1.1 on the wire.
type RM string

// The versions that are spoken.
const (
	SOAP11         Version    = "1.1"
	SOAP12         Version    = "1.2"
	Addressing2004 Addressing = "2004/08"
	Addressing2005 Addressing = "2005/08"
	RM10           RM         = "1.0"
	RM11           RM         = "1.1"
)

const (
	nsSOAP11     = "http://schemas.xmlsoap.org/soap/envelope/"
	nsSOAP12     = "http://www.w3.org/2003/05/soap-envelope"
	nsWSA2004    = "http://schemas.xmlsoap.org/ws/2004/08/addressing"
	nsWSA2005    = "http://www.w3.org/2005/08/addressing"
	nsRM10       = "http://schemas.xmlsoap.org/ws/2005/02/rm"
	nsRM11       = "http://docs.oasis-open.org/ws-rx/wsrm/200702"
	nsNetRM      = "http://schemas.microsoft.com/ws/2006/05/rm"
	nsNetRMEarly = "http://schemas.microsoft.com/net/2004/02/RM"
	nsXML        = "http://www.w3.org/XML/1998/namespace"
	nsXOP        = "http://www.w3.org/2004/08/xop/include"
)

// Dialect is the versions that one conversation uses. In an envelope that was
// read, a version is empty when nothing in it belongs to that protocol.
type Dialect struct {
	SOAP       Version
	Addressing Addressing
	RM         RM
}

// Or fills the versions that d lacks from other.
func (d Dialect) Or(other Dialect) Dialect {
	if d.SOAP == "" {
		d.SOAP = other.SOAP
	}
	if d.Addressing == "" {
		d.Addressing = other.Addressing
	}
	if d.RM == "" {
		d.RM = other.RM
	}
	return d
}

// Newest is the dialect to use when nothing says otherwise.
func Newest() Dialect { return Dialect{SOAP12, Addressing2005, RM11} }

func (v Version) namespace() string {
	if v == SOAP11 {
		return nsSOAP11
	}
	return nsSOAP12
}

func (a Addressing) namespace() string {
	if a == Addressing2004 {
		return nsWSA2004
	}
	return nsWSA2005
}

// Anonymous returns the address that means "on the HTTP response".
func (a Addressing) Anonymous() string {
	if a == Addressing2004 {
		return nsWSA2004 + "/role/anonymous"
	}
	return nsWSA2005 + "/anonymous"
}

func (r RM) namespace() string {
	if r == RM10 {
		return nsRM10
	}
	return nsRM11
}

// Action returns the action of a protocol message, such as "AckRequested".
func (r RM) Action(name string) string { return r.namespace() + "/" + name }

func addressingOf(namespace string) Addressing {
	switch namespace {
	case nsWSA2004:
		return Addressing2004
	case nsWSA2005:
		return Addressing2005
	}
	return ""
}

func rmOf(namespace string) RM {
	switch namespace {
	case nsRM10:
		return RM10
	case nsRM11:
		return RM11
	}
	return ""
}

// IsAnonymous reports whether an address is any spelling of the back channel.
// Such an address must never be dialled.
func IsAnonymous(address string) bool {
	address, _, _ = strings.Cut(address, "?")
	switch address {
	case "", nsWSA2005 + "/anonymous", nsWSA2004 + "/role/anonymous",
		"http://schemas.xmlsoap.org/ws/2004/03/addressing/role/anonymous",
		"http://schemas.xmlsoap.org/ws/2003/03/addressing/role/anonymous",
		"http://docs.oasis-open.org/ws-rx/wsrm/200608/anonymous",
		"http://docs.oasis-open.org/ws-rx/wsrm/200702/anonymous",
		"http://docs.oasis-open.org/ws-rx/wsmc/200702/anonymous":
		return true
	}
	return false
}

// IsNone reports whether an address asks for messages to be discarded.
func IsNone(address string) bool {
	return address == nsWSA2005+"/none" || address == nsWSA2004+"/role/none"
}

// CheckAction reports why text cannot be the action of an application's message.
func CheckAction(text string) error {
	if len(text) > MaxIdentifier {
		return fmt.Errorf("the action has %d bytes: use at most %d", len(text), MaxIdentifier)
	}
	if strings.HasPrefix(text, nsRM10+"/") || strings.HasPrefix(text, nsRM11+"/") {
		return fmt.Errorf("the action %q belongs to WS-RM itself: use the operation's action", clip(text))
	}
	return nil
}
