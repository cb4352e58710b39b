package soap

import (
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
)

const (
	maxHeaderBlocks = 256
	// MaxIdentifier bounds identifiers, actions and addresses, which are kept and echoed.
	MaxIdentifier = 2048
)

type reader struct {
	*scanner
	env   *Envelope
	limit int // on what is copied out, which declaring inherited namespaces can inflate
}

// Parse reads a UTF-8 envelope. Its error is a *Fault fit to send back. The
// envelope is never nil: after an error it has what was read so far, so that
// the fault can use the peer's dialect. It does not share data's memory.
func Parse(data []byte) (*Envelope, error) {
	r := reader{scanner: newScanner(data), env: &Envelope{}, limit: 4*len(data) + 1<<16}
	err := r.envelope()
	if fault := (*Fault)(nil); err != nil && !errors.As(err, &fault) {
		err = Senderf("", "The request is not well-formed XML: %s.", Clip(err.Error(), 300))
	}
	return r.env, err
}

func (r *reader) envelope() error {
	root, err := r.root()
	if errors.Is(err, io.EOF) {
		return Senderf("", "There is no XML in the request; send a SOAP envelope.")
	}
	if err != nil {
		return err
	}
	switch {
	case root.name.Local != "Envelope":
		return Senderf("", "The root element is <%s>; send a SOAP Envelope.", clip(root.name.Local))
	case root.name.Space == nsSOAP11:
		r.env.SOAP = SOAP11
	case root.name.Space == nsSOAP12:
		r.env.SOAP = SOAP12
	default:
		return &Fault{Code: VersionMismatch, Reason: fmt.Sprintf("The Envelope's namespace %q is neither SOAP 1.1 nor SOAP 1.2.", clip(root.name.Space))}
	}
	_, r.env.FromGSOAP = r.scope.lookup("wsa5")
	if err := r.parts(root.name.Space); err != nil {
		return err
	}
	if _, err := r.root(); !errors.Is(err, io.EOF) {
		return r.errorf("there is more after the Envelope")
	}
	return nil
}

func (r *reader) parts(namespace string) error {
	sawBody := false
	for {
		part, ok, err := r.child()
		switch {
		case err != nil:
		case !ok && !sawBody:
			return Senderf("", "The Envelope has no Body.")
		case !ok:
			return nil
		case part.name == xml.Name{Space: namespace, Local: "Header"}:
			err = r.headers()
		case part.name == xml.Name{Space: namespace, Local: "Body"} && !sawBody:
			sawBody = true
			err = r.body()
		default:
			err = Senderf("", "The Envelope has an unexpected <%s>; it takes a Header and one Body.", clip(part.name.Local))
		}
		if err != nil {
			return err
		}
	}
}

func (r *reader) headers() error {
	for count := 0; ; count++ {
		if _, ok, err := r.child(); !ok {
			return err
		}
		if count == maxHeaderBlocks {
			return Senderf("", "The Header has more than %d blocks.", maxHeaderBlocks)
		}
		block, err := r.tree()
		if err != nil {
			return err
		}
		switch {
		case addressingOf(block.name.Space) != "":
			err = r.addressingHeader(block)
		case rmOf(block.name.Space) != "":
			err = r.rmHeader(block)
		default:
			err = r.applicationHeader(block)
		}
		if err != nil {
			return err
		}
	}
}

func (r *reader) applicationHeader(block *node) error {
	r.noteIfMandatory(block)
	text, err := r.copyOut(block)
	r.env.Headers = append(r.env.Headers, text)
	return err
}

func (r *reader) copyOut(n *node) (string, error) {
	text, err := n.standalone()
	if r.limit -= len(text); r.limit < 0 {
		return "", errInflated()
	}
	return text, err
}

func errInflated() *Fault {
	return Senderf("", "The message grows too large when its inherited namespaces are declared.")
}

func (r *reader) noteIfMandatory(block *node) {
	namespace := r.env.SOAP.namespace()
	if must := block.attr(block.scope, "mustUnderstand", namespace); must != "1" && must != "true" {
		return
	}
	switch block.attr(block.scope, "role", namespace) + block.attr(block.scope, "actor", namespace) {
	case "", "http://schemas.xmlsoap.org/soap/actor/next", nsSOAP12 + "/role/next", nsSOAP12 + "/role/ultimateReceiver":
		r.env.Mandatory = append(r.env.Mandatory, block.name)
	}
}

func (r *reader) addressingHeader(block *node) (err error) {
	if r.env.Addressing == "" {
		r.env.Addressing = addressingOf(block.name.Space)
	}
	switch block.name.Local {
	case "Action":
		r.env.Action, err = identifier(block)
	case "MessageID":
		r.env.MessageID, err = identifier(block)
	case "To":
		r.env.To.Address, err = identifier(block)
	case "RelatesTo":
		if r.env.RelatesTo == "" {
			r.env.RelatesTo, err = identifier(block)
		}
	case "ReplyTo":
		r.env.ReplyTo, err = r.endpoint(block)
	}
	return err
}

func identifier(n *node) (string, error) {
	if len(n.value()) > MaxIdentifier {
		return "", Senderf("", "%s is longer than %d bytes.", n.name.Local, MaxIdentifier)
	}
	return n.value(), nil
}

func (r *reader) endpoint(n *node) (*Endpoint, error) {
	if n == nil {
		return nil, nil
	}
	address := n.find("Address")
	if address != nil && r.env.Addressing == "" {
		r.env.Addressing = addressingOf(address.name.Space)
	}
	text, err := identifier(address)
	if err != nil {
		return nil, err
	}
	e, size := &Endpoint{Address: text}, 0
	for _, holder := range []string{"ReferenceProperties", "ReferenceParameters"} {
		for _, parameter := range n.find(holder).elements() {
			if text, err = r.copyOut(parameter); err != nil {
				return nil, err
			}
			if size += len(text); size > 4*MaxIdentifier {
				return nil, Senderf("", "The reference parameters of %s are longer than %d bytes.", n.name.Local, 4*MaxIdentifier)
			}
			if _, err := HeaderBlock(text); err != nil {
				return nil, Senderf("", "A reference parameter of %s cannot be sent back: %v.", n.name.Local, err)
			}
			e.Parameters = append(e.Parameters, text)
		}
	}
	return e, nil
}

func (r *reader) body() error {
	var content []byte
	for first := true; ; {
		t, err := r.next()
		if err != nil {
			return err
		}
		switch t {
		case endTag:
			r.env.Body = bytes.Trim(content, whiteSpace)
			return nil
		case characters:
			if text := r.text(); trim(text) != "" {
				content = appendEscaped(content, trim(text))
			} else if len(content) > 0 {
				content = append(content, text...)
			}
		case startTag:
			e := r.top()
			if err := r.bodyElement(e, first); err != nil {
				return err
			}
			first = false
			if r.env.Kind == Application {
				content = appendStandalone(content, e, r.data[e.offset:r.end], r.scope)
			}
			if len(content) > r.limit {
				return errInflated()
			}
		}
	}
}

func (r *reader) bodyElement(e element, first bool) error {
	isFault := e.name == xml.Name{Space: r.env.SOAP.namespace(), Local: "Fault"}
	if !first || !isFault && rmOf(e.name.Space) == "" {
		return r.skip()
	}
	n, err := r.tree()
	if err != nil {
		return err
	}
	if isFault {
		r.fault(n)
		return nil
	}
	return r.control(n)
}
