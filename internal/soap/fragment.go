package soap

import (
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
)

// appendStandalone appends an element's raw XML with the inherited namespaces
// that it may need declared on it. A prefix counts as needed wherever it stands
// before a colon, because values such as xsi:type="xsd:int" use prefixes too.
func appendStandalone(out []byte, e element, raw string, inherited scope) []byte {
	nameEnd := strings.IndexAny(raw, whiteSpace+"/>")
	out = append(slices.Grow(out, len(raw)+64), raw[:nameEnd]...)
	declared := make([]string, 0, 8)
	for _, a := range e.attrs {
		if prefix, ok := declares(a); ok {
			declared = append(declared, prefix)
		}
	}
	declare := func(prefix string) {
		uri, _ := inherited.lookup(prefix)
		if uri == "" || uri == nsXML || slices.Contains(declared, prefix) {
			return
		}
		declared = append(declared, prefix)
		out = append(out, " xmlns"...)
		if len(prefix) > 0 {
			out = append(append(out, ':'), prefix...)
		}
		out = append(appendEscaped(append(out, `="`...), uri), '"')
	}
	declare("")
	for rest := raw; ; {
		colon := strings.IndexByte(rest, ':')
		if colon < 0 {
			return append(out, raw[nameEnd:]...)
		}
		start := colon
		for start > 0 && isNameByte(rest[start-1]) {
			start--
		}
		declare(rest[start:colon])
		rest = rest[colon+1:]
	}
}

func isNameByte(b byte) bool {
	return b >= 0x80 || b == '_' || b == '-' || b == '.' || '0' <= b && b <= '9' || 'a' <= b|0x20 && b|0x20 <= 'z'
}

// appendEscaped appends text that is safe in an element or a quoted attribute, on one line.
func appendEscaped(out []byte, text string) []byte {
	for i := range len(text) {
		if b := text[i]; b < ' ' || b > '~' || b == '<' || b == '>' || b == '&' || b == '"' {
			buffer := bytes.NewBuffer(out)
			_ = xml.EscapeText(buffer, []byte(text)) // a bytes.Buffer never fails
			return buffer.Bytes()
		}
	}
	return append(out, text...)
}

// oneLine rewrites XML without line breaks or comments, so that it fits in a message header.
func oneLine(fragment []byte) (string, error) {
	var out []byte
	for s := newScanner(fragment); ; {
		t, err := s.next()
		if errors.Is(err, io.EOF) {
			return string(out), nil
		}
		if err != nil {
			return "", err
		}
		switch t {
		case startTag:
			out = append(append(out, '<'), qualified(s.name)...)
			for _, a := range s.top().attrs {
				out = append(appendEscaped(fmt.Appendf(out, ` %s="`, qualified(a.Name)), a.Value), '"')
			}
			out = append(out, '>')
		case endTag:
			out = fmt.Appendf(out, "</%s>", qualified(s.name))
		case characters:
			out = appendEscaped(out, s.text())
		}
	}
}

// Content checks that a message's body can be the content of a SOAP Body, and
// returns it as UTF-8 without its XML declaration. The result may share data's memory.
func Content(data []byte) ([]byte, error) {
	content, roots, err := fragment(data)
	if err != nil {
		return nil, err
	}
	for _, name := range roots {
		if name.Local == "Envelope" && (name.Space == nsSOAP11 || name.Space == nsSOAP12) {
			return nil, errors.New("it is a whole SOAP envelope; publish only the content of its Body")
		}
	}
	return content, nil
}

// HeaderBlock checks that text can be an application's header block, and returns it ready to be sent.
func HeaderBlock(text string) (string, error) {
	content, roots, err := fragment([]byte(text))
	switch {
	case err != nil:
		return "", err
	case len(roots) != 1 || roots[0].Space == "":
		return "", errors.New("a header block is one element in a namespace")
	case addressingOf(roots[0].Space) != "" || rmOf(roots[0].Space) != "":
		return "", fmt.Errorf("%s belongs to the protocol, which writes it itself", roots[0].Local)
	}
	return string(content), nil
}

// fragment checks a run of elements, and returns it without what surrounds it, and their names.
func fragment(data []byte) (content []byte, roots []xml.Name, err error) {
	if data, err = toUTF8(data, ""); err != nil {
		return nil, nil, err
	}
	start, end := 0, 0
	for s := newScanner(data); ; {
		root, err := s.root()
		if errors.Is(err, io.EOF) {
			return data[start:end], roots, nil
		}
		if err != nil {
			return nil, nil, err
		}
		between := data[end:s.start]
		if len(roots) == 0 {
			start, between = s.start, nil
		}
		roots = append(roots, root.name)
		if err := s.skip(); err != nil {
			return nil, nil, err
		}
		if s.sawPI || bytes.Contains(between, []byte("<?")) {
			return nil, nil, s.errorf("SOAP does not allow processing instructions")
		}
		end = s.end
	}
}
