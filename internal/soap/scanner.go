package soap

import (
	"cmp"
	"encoding/xml"
	"errors"
	"io"
	"slices"
	"strings"
)

// Bounds on the shape of XML, so that reading takes time in proportion to size.
const (
	maxDepth      = 128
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
	attrs  []xml.Attr // with prefixes in Space; valid until the start tag after its end
	offset int        // of its "<"
	outer  int        // how many bindings it inherits
}

// scanner adds to the lexer the nesting of elements, their namespaces, and the bounds on both.
type scanner struct {
	lexer
	scope scope
	kept  scope // the latest copy of scope, which nodes share
	open  []element
	nodes int  // what the trees read so far have cost, of maxNodes
	sawPI bool // a processing instruction inside an element
}

// newScanner reads UTF-8, whatever the XML declaration says. The strings that it gives keep the whole document in memory.
func newScanner(data []byte) *scanner {
	return &scanner{lexer: lexer{data: string(data), attrs: make([]xml.Attr, 0, 6)}, scope: make(scope, 0, 6), open: make([]element, 0, 6)}
}

// next returns the next start tag, end tag or characters, and io.EOF after the last.
func (s *scanner) next() (token, error) {
	for {
		inherited := len(s.attrs)
		t, err := s.lex()
		switch {
		case err != nil && errors.Is(err, io.EOF) && len(s.open) > 0:
			return 0, s.errorf("<%s> is never closed", qualified(s.top().raw))
		case err != nil || t == characters:
			return t, err
		case t == startTag:
			return t, s.push(s.attrs[inherited:])
		case t == endTag:
			return t, s.pop()
		case t == instruction && len(s.open) > 0:
			if s.sawPI = true; strings.EqualFold(s.name.Local, "xml") {
				return 0, s.errorf("there is an XML declaration inside <%s>; remove it", qualified(s.top().raw))
			}
		}
	}
}

func (s *scanner) top() element { return s.open[len(s.open)-1] }

func (s *scanner) push(attrs []xml.Attr) (err error) {
	if len(s.open) == maxDepth {
		return s.errorf("elements are nested deeper than the limit of %d", maxDepth)
	}
	e := element{raw: s.name, attrs: attrs, offset: s.start, outer: len(s.scope)}
	for _, a := range attrs {
		if prefix, ok := declares(a); ok {
			if prefix != "" && a.Value == "" || prefix == "xmlns" || (prefix == "xml") != (a.Value == nsXML) {
				return s.errorf("the prefix %q cannot stand for the namespace %q", prefix, a.Value)
			}
			s.scope = append(s.scope, binding{prefix, a.Value})
		}
	}
	if len(s.scope) > maxNamespaces {
		return s.errorf("<%s> is past the limit of %d namespaces", qualified(s.name), maxNamespaces)
	}
	if e.name, err = s.resolve(s.name); err != nil {
		return err
	}
	s.open = append(s.open, e)
	return s.checkAttributes(attrs)
}

func (s *scanner) resolve(raw xml.Name) (xml.Name, error) {
	uri, ok := s.scope.lookup(raw.Space)
	if !ok {
		return raw, s.errorf("the prefix of %q is not declared", qualified(raw))
	}
	return xml.Name{Space: uri, Local: raw.Local}, nil
}

func (s *scanner) checkAttributes(attrs []xml.Attr) (err error) {
	names := make([]xml.Name, 0, 8)
	for _, a := range attrs {
		name := a.Name
		if name.Space != "xmlns" && name.Space != "" {
			if name, err = s.resolve(name); err != nil {
				return err
			}
		}
		names = append(names, name)
	}
	if len(names) < 2 {
		return nil
	}
	slices.SortFunc(names, func(a, b xml.Name) int { return cmp.Or(cmp.Compare(a.Local, b.Local), cmp.Compare(a.Space, b.Space)) })
	if len(slices.Compact(names)) < len(attrs) {
		return s.errorf("<%s> repeats an attribute", qualified(s.name))
	}
	return nil
}

func (s *scanner) pop() error {
	if len(s.open) == 0 {
		return s.errorf("</%s> closes nothing", qualified(s.name))
	}
	e := &s.open[len(s.open)-1]
	if e.raw != s.name {
		return s.errorf("<%s> is closed by </%s>", qualified(e.raw), qualified(s.name))
	}
	s.open, s.scope, s.attrs = s.open[:len(s.open)-1], s.scope[:e.outer], s.attrs[:len(s.attrs)-len(e.attrs)]
	return nil
}

// root moves to the next element at the top of the document, and returns io.EOF if there is none.
func (s *scanner) root() (element, error) {
	for {
		t, err := s.next()
		switch {
		case err != nil:
			return element{}, err
		case t == startTag:
			return s.top(), nil
		case trim(s.raw()) != "":
			return element{}, s.errorf("there is text outside any element")
		}
	}
}

// child moves to the next child of the open element, passing over text. It
// reports false when that element has ended instead.
func (s *scanner) child() (element, bool, error) {
	for {
		switch t, err := s.next(); {
		case err != nil || t == endTag:
			return element{}, false, err
		case t == startTag:
			return s.top(), true, nil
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

func trim(s string) string { return strings.Trim(s, whiteSpace) }
