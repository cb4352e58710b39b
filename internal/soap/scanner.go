package soap

import (
	"bytes"
	"cmp"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"
)

// Bounds on the shape of XML, so that reading takes time in proportion to size.
const (
	MaxDepth      = 128
	maxNamespaces = 512 // in scope at once
	maxAttributes = 512 // on one element
)

type binding struct{ prefix, uri string }

// scope is the namespace declarations in force, outermost first.
type scope []binding

func (s scope) lookup(prefix string) (uri string, ok bool) {
	for i := len(s) - 1; i >= 0; i-- {
		if s[i].prefix == prefix {
			return s[i].uri, true
		}
	}
	if prefix == "xml" {
		return nsXML, true
	}
	return "", prefix == ""
}

// element is a start tag.
type element struct {
	name   xml.Name   // with its namespace resolved
	raw    xml.Name   // with its prefix in Space
	attrs  []xml.Attr // with prefixes in Space
	offset int        // of its "<"
	outer  int        // how many bindings it inherits
}

// scanner adds to encoding/xml what that leaves out: offsets, prefixes in
// scope, bounds, and the rest of the rules of well-formedness.
type scanner struct {
	data    []byte
	decoder *xml.Decoder
	scope   scope
	open    []element
	start   int  // offset of the latest token
	sawPI   bool // a processing instruction inside an element
}

// newScanner reads UTF-8, whatever the XML declaration says.
func newScanner(data []byte) *scanner {
	d := xml.NewDecoder(bytes.NewReader(data))
	d.CharsetReader = func(_ string, r io.Reader) (io.Reader, error) { return r, nil }
	return &scanner{data: data, decoder: d, scope: make(scope, 0, 8), open: make([]element, 0, 6)}
}

func (s *scanner) offset() int { return int(s.decoder.InputOffset()) }

func (s *scanner) errorf(format string, args ...any) error {
	line, _ := s.decoder.InputPos()
	return fmt.Errorf("line %d: %s", line, fmt.Sprintf(format, args...))
}

// next returns the next start tag, end tag or text, and io.EOF after the last.
func (s *scanner) next() (xml.Token, error) {
	for {
		s.start = s.offset()
		token, err := s.decoder.RawToken()
		if errors.Is(err, io.EOF) && len(s.open) > 0 {
			return nil, s.errorf("<%s> is never closed", qualified(s.top().raw))
		}
		if err != nil {
			return nil, err
		}
		switch t := token.(type) {
		case xml.StartElement:
			return token, s.push(t)
		case xml.EndElement:
			return token, s.pop(t)
		case xml.CharData:
			return token, s.checkReferences()
		case xml.Directive:
			return nil, s.errorf("a DTD is not allowed in SOAP; remove the <!DOCTYPE>")
		case xml.ProcInst:
			s.sawPI = s.sawPI || len(s.open) > 0
		case xml.Comment:
			if !utf8.Valid(t) || bytes.ContainsFunc(t, isForbidden) {
				return nil, s.errorf("a comment has a character that XML forbids")
			}
		}
	}
}

func isForbidden(r rune) bool {
	return r < ' ' && r != '\t' && r != '\n' && r != '\r' || r == 0xFFFE || r == 0xFFFF
}

func (s *scanner) top() element { return s.open[len(s.open)-1] }

func (s *scanner) push(t xml.StartElement) error {
	if len(s.open) == MaxDepth {
		return s.errorf("elements are nested deeper than the limit of %d", MaxDepth)
	}
	e := element{raw: t.Name, attrs: t.Attr, offset: s.start, outer: len(s.scope)}
	for _, a := range t.Attr {
		if prefix, ok := declares(a); ok {
			if prefix != "" && a.Value == "" {
				return s.errorf("the prefix %q is declared without a namespace", prefix)
			}
			s.scope = append(s.scope, binding{prefix, a.Value})
		}
	}
	if len(s.scope) > maxNamespaces || len(t.Attr) > maxAttributes {
		return s.errorf("<%s> is past the limit of %d attributes or %d namespaces", qualified(t.Name), maxAttributes, maxNamespaces)
	}
	var err error
	if e.name, err = s.resolve(t.Name); err != nil {
		return err
	}
	s.open = append(s.open, e)
	if len(t.Attr) == 0 {
		return nil
	}
	return s.checkAttributes(t)
}

func (s *scanner) resolve(raw xml.Name) (xml.Name, error) {
	uri, ok := s.scope.lookup(raw.Space)
	if !ok || strings.Contains(raw.Local, ":") {
		return raw, s.errorf("the prefix of %q is not declared", qualified(raw))
	}
	return xml.Name{Space: uri, Local: raw.Local}, nil
}

func (s *scanner) checkAttributes(t xml.StartElement) error {
	names := make([]xml.Name, 0, 8)
	for _, a := range t.Attr {
		name := a.Name
		if name.Space != "xmlns" && (name.Space != "" || strings.Contains(name.Local, ":")) {
			var err error
			if name, err = s.resolve(name); err != nil {
				return err
			}
		}
		names = append(names, name)
	}
	slices.SortFunc(names, func(a, b xml.Name) int { return cmp.Or(cmp.Compare(a.Local, b.Local), cmp.Compare(a.Space, b.Space)) })
	if len(slices.Compact(names)) < len(t.Attr) {
		return s.errorf("<%s> repeats an attribute", qualified(t.Name))
	}
	for tag := s.data[s.start:s.offset()]; ; {
		quote := bytes.IndexAny(tag, `"'`)
		if quote < 0 {
			return s.checkReferences()
		}
		_, tag, _ = bytes.Cut(tag[quote+1:], tag[quote:quote+1])
		if len(tag) == 0 || !strings.Contains(whiteSpace+"/>", string(tag[:1])) {
			return s.errorf("<%s> needs a space between its attributes", qualified(t.Name))
		}
	}
}

func (s *scanner) pop(t xml.EndElement) error {
	if len(s.open) == 0 {
		return s.errorf("</%s> closes nothing", qualified(t.Name))
	}
	e := s.top()
	if e.raw != t.Name {
		return s.errorf("<%s> is closed by </%s>", qualified(e.raw), qualified(t.Name))
	}
	s.open, s.scope = s.open[:len(s.open)-1], s.scope[:e.outer]
	return nil
}

// child moves to the next child of the open element, passing over text. It
// reports false when that element has ended instead.
func (s *scanner) child() (element, bool, error) {
	for {
		token, err := s.next()
		if err != nil {
			return element{}, false, err
		}
		switch token.(type) {
		case xml.StartElement:
			return s.top(), true, nil
		case xml.EndElement:
			return element{}, false, nil
		}
	}
}

// skip moves past the end of the open element.
func (s *scanner) skip() error {
	for depth := len(s.open); len(s.open) >= depth; {
		if _, err := s.next(); err != nil {
			return err
		}
	}
	return nil
}

func declares(a xml.Attr) (prefix string, ok bool) {
	if a.Name.Space == "xmlns" {
		return a.Name.Local, true
	}
	return "", a.Name.Space == "" && a.Name.Local == "xmlns"
}

func qualified(raw xml.Name) string {
	if raw.Space == "" {
		return raw.Local
	}
	return raw.Space + ":" + raw.Local
}

const whiteSpace = " \t\r\n"

func trim(s string) string { return strings.Trim(s, whiteSpace) }

// checkReferences refuses references to surrogates in the latest token, which encoding/xml lets through.
func (s *scanner) checkReferences() error {
	raw := s.data[s.start:s.offset()]
	if bytes.HasPrefix(raw, []byte("<![CDATA[")) {
		return nil
	}
	for {
		_, rest, found := bytes.Cut(raw, []byte("&#"))
		if !found {
			return nil
		}
		var digits []byte
		digits, raw, _ = bytes.Cut(rest, []byte(";"))
		base := 10
		if hex, ok := bytes.CutPrefix(digits, []byte("x")); ok {
			digits, base = hex, 16
		}
		if n, err := strconv.ParseInt(string(digits), base, 32); err == nil && !utf8.ValidRune(rune(n)) {
			return s.errorf("U+%04X is not a character", n)
		}
	}
}
