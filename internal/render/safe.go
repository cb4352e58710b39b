// Package render turns graphs, figures and messages into text for people. What
// users wrote passes through it as text, and can never drive a terminal.
package render

import (
	"bytes"
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/mattn/go-runewidth"
)

// Line returns text as one harmless line: control characters, line breaks,
// marks that reorder text and bytes that are not UTF-8 become Go escapes.
func Line(text string) string { return escape(text, "") }

// Text is Line, but keeps line feeds and tabs.
func Text(text string) string { return escape(text, "\n\t") }

func harmful(r rune) bool {
	if r < utf8.RuneSelf {
		return r < ' ' || r == 0x7f
	}
	return unicode.In(r, unicode.Cc, unicode.Bidi_Control, unicode.Zl, unicode.Zp)
}

func escape(text, keep string) string {
	escaped := func(r rune) bool { return harmful(r) && !strings.ContainsRune(keep, r) }
	if utf8.ValidString(text) && !strings.ContainsFunc(text, escaped) {
		return text
	}
	var out strings.Builder
	for len(text) > 0 {
		r, size := utf8.DecodeRuneInString(text)
		switch {
		case r == utf8.RuneError && size == 1:
			fmt.Fprintf(&out, `\x%02x`, text[0])
		case escaped(r):
			out.WriteString(strings.Trim(strconv.QuoteRuneToASCII(r), "'"))
		default:
			out.WriteString(text[:size])
		}
		text = text[size:]
	}
	return out.String()
}

// JSON returns value as JSON and a line feed, indented or on one line. What
// [Line] would escape is written as \u escapes, which decode to the same text.
func JSON(value any, indent bool) ([]byte, error) {
	var encoded bytes.Buffer
	encoder := json.NewEncoder(&encoded)
	encoder.SetEscapeHTML(false)
	if indent {
		encoder.SetIndent("", "  ")
	}
	if err := encoder.Encode(value); err != nil {
		return nil, err
	}
	left := func(r rune) bool { return r > '~' && harmful(r) } // the encoder has escaped the rest
	if !bytes.ContainsFunc(encoded.Bytes(), left) {
		return encoded.Bytes(), nil
	}
	var out []byte
	for _, r := range encoded.String() {
		if left(r) {
			out = fmt.Appendf(out, `\u%04x`, r)
		} else {
			out = utf8.AppendRune(out, r)
		}
	}
	return out, nil
}

// Width returns how many columns of a terminal text takes.
func Width(text string) int { return runewidth.StringWidth(text) }

// Cut returns text shortened to at most width columns, with a mark if it was.
func Cut(text string, width int) string { return runewidth.Truncate(text, max(width, 1), "…") }
