package soap

import (
	"slices"
	"strings"
)

// maxNodes bounds the memory of the header blocks and protocol body of one envelope.
const maxNodes = 1 << 14

// node is a small piece of XML read whole: a header block or a protocol body.
// The methods take a nil node as an absent element.
type node struct {
	element
	scope    scope
	raw      string // from "<" to the end of the end tag
	text     string
	children []*node
}

// tree reads the open element.
func (s *scanner) tree() (*node, error) {
	if !slices.Equal(s.kept, s.scope) {
		s.kept = slices.Clone(s.scope)
		s.nodes += len(s.kept) / 8
	}
	return s.subtree(s.kept)
}

func (s *scanner) subtree(inScope scope) (*node, error) {
	if s.nodes += 1 + len(s.top().attrs)/4; s.nodes > maxNodes {
		return nil, Senderf("", "The Header and the protocol's part of the Body are past the limit of %d elements.", maxNodes)
	}
	n := &node{element: s.top(), scope: inScope}
	n.attrs = slices.Clone(n.attrs)
	var text strings.Builder
	for {
		t, err := s.next()
		if err != nil {
			return nil, err
		}
		switch t {
		case characters:
			text.WriteString(s.text())
		case startTag:
			childScope := inScope
			if len(s.scope) > len(inScope) {
				childScope = slices.Clone(s.scope)
				s.nodes += len(childScope) / 8
			}
			child, err := s.subtree(childScope)
			if err != nil {
				return nil, err
			}
			n.children = append(n.children, child)
		case endTag:
			n.raw, n.text = s.data[n.offset:s.end], trim(text.String())
			return n, nil
		}
	}
}

// find returns the first child with a local name. Peers differ on the namespaces of children.
func (n *node) find(local string) *node {
	for _, c := range n.elements() {
		if c.name.Local == local {
			return c
		}
	}
	return nil
}

func (n *node) elements() []*node {
	if n == nil {
		return nil
	}
	return n.children
}

func (n *node) value() string {
	if n == nil {
		return ""
	}
	return n.text
}

// attr returns the value of an attribute, given without a namespace or in any of those named.
func (e element) attr(inScope scope, local string, namespaces ...string) string {
	for _, a := range e.attrs {
		if a.Name.Local != local {
			continue
		}
		if a.Name.Space == "" && len(namespaces) == 0 {
			return trim(a.Value)
		}
		if uri, _ := inScope.lookup(a.Name.Space); a.Name.Space != "" && slices.Contains(namespaces, uri) {
			return trim(a.Value)
		}
	}
	return ""
}

// standalone returns the node as one line of XML that declares what it inherits.
func (n *node) standalone() (string, error) {
	return oneLine(appendStandalone(nil, n.element, n.raw, n.scope[:n.outer]))
}
