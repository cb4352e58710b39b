// Package textin reads text as people save it: with a byte-order mark, in
// UTF-16 or UTF-32, with CRLF, or without a last newline.
package textin

import (
	"bytes"
	"fmt"
	stdunicode "unicode"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// Decode returns a whole file as UTF-8 with LF line ends. What has no mark of
// its encoding and is not UTF-8 is read as Windows-1252, unless it looks like
// something else: then the error is an [*EncodingError].
func Decode(data []byte) ([]byte, error) {
	charset, markLength := detect(data)
	data = data[markLength:]
	if charset == nil && !utf8.Valid(data) {
		if at := doubtWindows1252(data); at >= 0 {
			return nil, &EncodingError{Line: 1 + bytes.Count(data[:at], []byte("\n"))}
		}
		charset = charmap.Windows1252
	}
	if charset != nil {
		var err error
		if data, err = charset.NewDecoder().Bytes(data); err != nil {
			return nil, fmt.Errorf("the text cannot be read as %v: save it as UTF-8: %w", charset, err)
		}
	}
	// A tool that adds a mark without looking leaves two, and one that converts twice leaves CR CR LF.
	data = bytes.TrimPrefix(data, []byte(utf8Mark))
	for _, lineEnd := range []string{"\r\r\n", "\r\n", "\r"} {
		data = bytes.ReplaceAll(data, []byte(lineEnd), []byte("\n"))
	}
	return data, nil
}

// An EncodingError reports text whose encoding could only be guessed.
type EncodingError struct{ Line int }

func (*EncodingError) Error() string {
	return "the text is neither UTF-8 nor plainly Windows-1252: save the file as UTF-8, and check its accented characters"
}

// doubtWindows1252 returns where data that is not UTF-8 shows that it is damaged
// UTF-8 or another code page, or -1. Western text has its accents one or two at a time, between plain letters.
func doubtWindows1252(data []byte) int {
	const longestRun = 3
	valid, invalid, firstInvalid := 0, 0, -1
	for i := 0; i < len(data); {
		r, size := utf8.DecodeRune(data[i:])
		if r == utf8.RuneError && size == 1 {
			if invalid++; firstInvalid < 0 {
				firstInvalid = i
			}
		} else if size > 1 && data[i] != 'ß' { // ß before a closing quote happens to be valid UTF-8
			valid++
		}
		i += size
	}
	if valid >= invalid {
		return firstInvalid
	}
	run, odd := 0, false
	for i, b := range data {
		if b < utf8.RuneSelf {
			run, odd = 0, false
			continue
		}
		run, odd = run+1, odd || stdunicode.In(charmap.Windows1252.DecodeByte(b), stdunicode.Sk, stdunicode.No, stdunicode.So, stdunicode.Sm)
		if run > longestRun || run > 1 && odd {
			return i
		}
	}
	return -1
}

const utf8Mark = "\xef\xbb\xbf"

// sniffBytes is how much of the start detect looks at.
const sniffBytes = 512

// detect returns the encoding that the start of a text shows, or nil for single bytes, and the length of its mark.
func detect(start []byte) (encoding.Encoding, int) {
	begins := func(mark string) bool { return bytes.HasPrefix(start, []byte(mark)) }
	little, big := unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	switch {
	case begins(utf8Mark):
		return nil, len(utf8Mark)
	case begins("\xff\xfe\x00\x00"):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM), 4
	case begins("\x00\x00\xfe\xff"):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM), 4
	case begins("\xff\xfe"):
		return little, 2
	case begins("\xfe\xff"):
		return big, 2
	}
	// Without a mark, UTF-16 shows by the NUL in most of its pairs, always on the same side.
	start = start[:min(len(start), sniffBytes)]
	var nuls [2]int
	for i, b := range start {
		if b == 0 {
			nuls[i%2]++
		}
	}
	pairs := len(start) / 2
	switch {
	case pairs < 2:
	case nuls[1] > pairs/2 && nuls[0] <= pairs/16:
		return little, 0
	case nuls[0] > pairs/2 && nuls[1] <= pairs/16:
		return big, 0
	}
	return nil, 0
}
