package soap

import (
	"encoding/xml"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"
)

// token is a kind of piece of XML.
type token int

const (
	startTag token = iota + 1
	endTag
	characters
	comment
	instruction
)

// lexer cuts UTF-8 XML into tokens without copying it. It stands in for
// encoding/xml, which was the largest cost of a destination and lets some
// ill-formed XML through. A fuzz test holds the two to the same reading.
type lexer struct {
	data       string
	start, end int // of the latest token

	name    xml.Name   // of the latest tag or instruction, with its prefix in Space
	attrs   []xml.Attr // grows with each start tag, until the caller cuts it back
	closing bool       // the latest start tag is also its own end tag
}

const (
	whiteSpace = " \t\r\n"
	cdataStart = "<![CDATA["
)

func (l *lexer) errorf(format string, args ...any) error {
	return fmt.Errorf("line %d: %s", 1+strings.Count(l.data[:l.end], "\n"), fmt.Sprintf(format, args...))
}

func (l *lexer) raw() string { return l.data[l.start:l.end] }

// take moves past text if it comes next.
func (l *lexer) take(text string) bool {
	found := strings.HasPrefix(l.data[l.end:], text)
	if found {
		l.end += len(text)
	}
	return found
}

// until moves past the next mark, and returns what stood before it.
func (l *lexer) until(mark string) (string, error) {
	before, _, found := strings.Cut(l.data[l.end:], mark)
	if !found {
		return "", l.errorf("the XML ends where %s is missing", mark)
	}
	l.end += len(before) + len(mark)
	return before, nil
}

func (l *lexer) skipSpace() bool {
	from := l.end
	for l.end < len(l.data) && l.data[l.end] <= ' ' { // other controls were refused at the start
		l.end++
	}
	return l.end > from
}

func (l *lexer) lex() (token, error) {
	if l.end == 0 {
		if err := l.checkCharacters(); err != nil {
			return 0, err
		}
	}
	switch l.start = l.end; {
	case l.closing:
		l.closing = false
		return endTag, nil
	case l.end == len(l.data):
		return 0, io.EOF
	case !l.take("<"):
		text, _, _ := strings.Cut(l.data[l.end:], "<")
		if l.end += len(text); strings.Contains(text, "]]>") {
			return 0, l.errorf("]]> in text must be written ]]&gt;")
		}
		return characters, l.checkReferences(text)
	case l.take("/"):
		return endTag, l.endTag()
	case l.take("?"):
		return instruction, l.instruction()
	case !l.take("!"):
		return startTag, l.startTag()
	case l.take("--"):
		_, err := l.until("--")
		if err == nil && !l.take(">") {
			err = l.errorf("a comment has -- in it")
		}
		return comment, err
	case l.take(cdataStart[2:]):
		_, err := l.until("]]>")
		return characters, err
	}
	return 0, l.errorf("a DTD is not allowed in SOAP; remove the <!DOCTYPE>")
}

func isCharacter(r rune) bool {
	return r >= ' ' && r != 0xFFFE && r != 0xFFFF && utf8.ValidRune(r) || r == '\t' || r == '\n' || r == '\r'
}

func (l *lexer) checkCharacters() error {
	for i := 0; i < len(l.data); {
		if b := l.data[i]; b >= ' ' && b < utf8.RuneSelf {
			i++
			continue
		}
		r, size := utf8.DecodeRuneInString(l.data[i:])
		if r == utf8.RuneError && size == 1 {
			l.end = i
			return l.errorf("invalid UTF-8; name the charset in Content-Type")
		}
		if !isCharacter(r) {
			l.end = i
			return l.errorf("U+%04X is not a character of XML", r)
		}
		i += size
	}
	return nil
}

func startsName(r rune) bool {
	if r < utf8.RuneSelf {
		return r == '_' || 'a' <= r|0x20 && r|0x20 <= 'z'
	}
	return 0xC0 <= r && r <= 0x2FF && r != 0xD7 && r != 0xF7 || 0x370 <= r && r <= 0x1FFF && r != 0x37E || r == 0x200C || r == 0x200D ||
		0x2070 <= r && r <= 0x218F || 0x2C00 <= r && r <= 0x2FEF || 0x3001 <= r && r <= 0xD7FF || 0xF900 <= r && r <= 0xFDCF || 0xFDF0 <= r && r <= 0xEFFFF
}

func continuesName(r rune) bool {
	return startsName(r) || r == '-' || r == '.' || '0' <= r && r <= '9' || r == 0xB7 || 0x300 <= r && r <= 0x36F || r == 0x203F || r == 0x2040
}

func (l *lexer) plainName() string {
	rest := l.data[l.end:]
	for i, r := range rest {
		if 'a' <= r && r <= 'z' {
			continue
		}
		if i == 0 && !startsName(r) || !continuesName(r) {
			rest = rest[:i]
			break
		}
	}
	l.end += len(rest)
	return rest
}

func (l *lexer) qualifiedName() (name xml.Name, err error) {
	if name.Local = l.plainName(); name.Local != "" && l.take(":") {
		name.Space, name.Local = name.Local, l.plainName()
	}
	if name.Local == "" || l.take(":") {
		err = l.errorf("a name is missing or not valid at %q", l.data[l.start:min(l.end+8, l.start+60, len(l.data))])
	}
	return name, err
}

func (l *lexer) instruction() (err error) {
	if l.name, err = l.qualifiedName(); err != nil || l.take("?>") {
		return err
	}
	if !l.skipSpace() {
		return l.errorf("<?%s needs a space after its name", qualified(l.name))
	}
	_, err = l.until("?>")
	return err
}

func (l *lexer) endTag() (err error) {
	if l.name, err = l.qualifiedName(); err != nil {
		return err
	}
	if l.skipSpace(); !l.take(">") {
		return l.errorf("</%s has no >", qualified(l.name))
	}
	return nil
}

func (l *lexer) startTag() (err error) {
	if l.name, err = l.qualifiedName(); err != nil {
		return err
	}
	for count := 0; ; count++ {
		spaced := l.skipSpace()
		if l.closing = l.take("/>"); l.closing || l.take(">") {
			return nil
		}
		if !spaced {
			return l.errorf("<%s needs a space before each attribute, and a > at its end", qualified(l.name))
		}
		if count == maxAttributes {
			return l.errorf("<%s> is past the limit of %d attributes", qualified(l.name), maxAttributes)
		}
		if err := l.attribute(); err != nil {
			return err
		}
	}
}

func (l *lexer) attribute() error {
	name, err := l.qualifiedName()
	if err != nil {
		return err
	}
	l.skipSpace()
	equals := l.take("=")
	if l.skipSpace(); !equals || !l.take(`"`) && !l.take("'") {
		return l.errorf("the attribute %s needs a value in quotes", qualified(name))
	}
	value, err := l.until(l.data[l.end-1 : l.end])
	if err != nil {
		return err
	}
	if strings.Contains(value, "<") {
		return l.errorf("< in the attribute %s must be written &lt;", qualified(name))
	}
	l.attrs = append(l.attrs, xml.Attr{Name: name, Value: unescape(strings.ReplaceAll(strings.ReplaceAll(newlines(value), "\n", " "), "\t", " "))})
	return l.checkReferences(value)
}

// text returns the meaning of the latest characters.
func (l *lexer) text() string {
	if literal, ok := strings.CutPrefix(l.raw(), cdataStart); ok {
		return newlines(strings.TrimSuffix(literal, "]]>"))
	}
	return unescape(newlines(l.raw()))
}

func newlines(text string) string {
	return strings.ReplaceAll(strings.ReplaceAll(text, "\r\n", "\n"), "\r", "\n")
}

// reference reads what follows an ampersand. The rune is not a character if that is no reference.
func reference(text string) (r rune, rest string) {
	name, rest, found := strings.Cut(text, ";")
	if i := slices.Index([]string{"lt", "gt", "amp", "apos", "quot"}, name); found && i >= 0 {
		return rune(`<>&'"`[i]), rest
	}
	digits, numeric := strings.CutPrefix(name, "#")
	base := 10
	if hex, ok := strings.CutPrefix(digits, "x"); ok {
		digits, base = hex, 16
	}
	if n, err := strconv.ParseUint(digits, base, 21); found && numeric && err == nil {
		return rune(n), rest
	}
	return 0, ""
}

func (l *lexer) checkReferences(text string) error {
	for {
		_, after, found := strings.Cut(text, "&")
		if !found {
			return nil
		}
		var r rune
		if r, text = reference(after); !isCharacter(r) {
			return l.errorf("%.12q is not a character of XML; write & as &amp;", "&"+after)
		}
	}
}

func unescape(text string) string {
	var out []byte
	for {
		before, after, found := strings.Cut(text, "&")
		if !found && out == nil {
			return text
		}
		if out = append(out, before...); !found {
			return string(out)
		}
		var r rune
		r, text = reference(after)
		out = utf8.AppendRune(out, r)
	}
}
