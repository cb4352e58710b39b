package soap

import (
	"bytes"
	"fmt"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/ianaindex"
	"golang.org/x/text/encoding/unicode"
)

// toUTF8 decodes a document. The bytes themselves decide first, then the
// transport's charset, then the XML declaration.
func toUTF8(data []byte, charset string) ([]byte, error) {
	starts := func(prefix string) bool { return bytes.HasPrefix(data, []byte(prefix)) }
	var enc encoding.Encoding
	switch {
	case starts("\xEF\xBB\xBF"):
		return data[3:], nil
	case starts("\xFE\xFF"), len(data) > 1 && data[0] == 0 && data[1] != 0:
		enc = unicode.UTF16(unicode.BigEndian, unicode.UseBOM)
	case starts("\xFF\xFE"), len(data) > 1 && data[0] != 0 && data[1] == 0:
		enc = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	default:
		// A stack that labels everything UTF-8 may still pass on a Latin-1 document.
		if charset == "" || isUnicode(charset) && !utf8.Valid(data) {
			charset = declaredCharset(data)
		}
		// UTF-16 that did not show above is a stale label on UTF-8, as .NET's StringWriter leaves.
		if charset == "" || isUnicode(charset) {
			return data, nil
		}
		if enc, _ = ianaindex.IANA.Encoding(charset); enc == nil {
			enc, _ = htmlindex.Get(charset)
		}
		if enc == nil {
			return nil, fmt.Errorf("the charset %q is not known; send UTF-8", clip(charset))
		}
	}
	decoded, err := enc.NewDecoder().Bytes(data)
	if err != nil {
		return nil, err
	}
	// Decoders put U+FFFD for what they cannot read, which would change the message silently.
	if n := bytes.Count(decoded, []byte("\uFFFD")); n > bytes.Count(data, []byte("\xFF\xFD"))+bytes.Count(data, []byte("\xFD\xFF")) {
		return nil, fmt.Errorf("the bytes are not valid %v", enc)
	}
	return decoded, nil
}

func isUnicode(charset string) bool {
	charset = strings.ToLower(charset)
	return charset == "utf-8" || charset == "utf8" || strings.HasPrefix(charset, "utf-16")
}

func declaredCharset(data []byte) string {
	head, ok := bytes.CutPrefix(bytes.TrimLeft(data, whiteSpace), []byte("<?xml"))
	if !ok {
		return ""
	}
	head, _, _ = bytes.Cut(head, []byte("?>"))
	_, head, _ = bytes.Cut(head, []byte("encoding"))
	fields := strings.FieldsFunc(string(head), func(r rune) bool { return strings.ContainsRune(whiteSpace+`="'`, r) })
	if len(fields) == 0 {
		return ""
	}
	return fields[0]
}

// clip shortens a peer's text for use in a reason.
func clip(text string) string { return Clip(text, 120) }

// Clip returns at most about limit bytes of a peer's text, on one line.
func Clip(text string, limit int) string {
	if len(text) > limit {
		text = text[:limit] + "..."
	}
	return strings.Join(strings.FieldsFunc(strings.ToValidUTF8(text, ""), func(r rune) bool { return r <= ' ' || 0x7F <= r && r <= 0x9F }), " ")
}
