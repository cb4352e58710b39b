package textin

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/queuegraph/qengine/queue"
)

func encode(t *testing.T, e encoding.Encoding, text string) string {
	t.Helper()
	encoded, err := e.NewEncoder().String(text)
	if err != nil {
		t.Fatal(err)
	}
	return encoded
}

func savedForms(t *testing.T, clean string) map[string]string {
	crlf := strings.ReplaceAll(clean, "\n", "\r\n")
	return map[string]string{
		"clean":              clean,
		"BOM":                "\xef\xbb\xbf" + clean,
		"CRLF":               crlf,
		"UTF-16LE with CRLF": encode(t, unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), crlf),
		"UTF-16BE":           encode(t, unicode.UTF16(unicode.BigEndian, unicode.UseBOM), clean),
		"UTF-16LE unmarked":  encode(t, unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), clean),
		"UTF-16BE unmarked":  encode(t, unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM), clean),
		"UTF-32LE":           encode(t, utf32.UTF32(utf32.LittleEndian, utf32.UseBOM), clean),
	}
}

func readLines(l *Lines) (lines []string, err error) {
	for {
		line, err := l.Next()
		if errors.Is(err, io.EOF) {
			return lines, nil
		}
		if err != nil {
			return lines, err
		}
		lines = append(lines, string(line))
	}
}

func TestDecodeGivesTheCleanText(t *testing.T) {
	const clean = "first: café €5, „Größe“ 20 °C, „Gruß“\n\nlast\n"
	forms := savedForms(t, clean)
	forms["Windows-1252"] = encode(t, charmap.Windows1252, clean)
	forms["CR"] = strings.ReplaceAll(clean, "\n", "\r")
	for name, saved := range forms {
		if got, err := Decode([]byte(saved)); err != nil || string(got) != clean {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
}

func TestDecodeDoesNotGuessAtOtherEncodings(t *testing.T) {
	for name, saved := range map[string]string{
		"UTF-8 with a stray byte": "Zürich\ncaf\xe9\n",
		"GBK":                     "a\nZ\xa8\xb9rich\n",
		"Windows-1251":            encode(t, charmap.Windows1251, "a\nМосква\n"),
	} {
		_, err := Decode([]byte(saved))
		if doubt, ok := errors.AsType[*EncodingError](err); !ok || doubt.Line != 2 {
			t.Errorf("%s: got %#v", name, err)
		}
	}
}

func TestLinesAreThoseOfTheCleanText(t *testing.T) {
	want := []string{"first", "", "café 😀", strings.Repeat("long ", bufferBytes/2), " last "}
	for _, end := range []string{"\n", ""} {
		for name, saved := range savedForms(t, strings.Join(want, "\n")+end) {
			for _, r := range []io.Reader{strings.NewReader(saved), iotest.OneByteReader(strings.NewReader(saved))} {
				if got, err := readLines(NewLines(r, 1<<20)); err != nil || !slices.Equal(got, want) {
					t.Errorf("%s, end %q: got %.40q, %v", name, end, got, err)
				}
			}
		}
	}
}

func TestRawLinesKeepEveryByte(t *testing.T) {
	got, err := readLines(NewRawLines(strings.NewReader("\xef\xbb\xbfa\r\n\xff\x00\n"), 10))
	if want := []string{"\xef\xbb\xbfa\r", "\xff\x00"}; err != nil || !slices.Equal(got, want) {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestLinesKeepBytesThatAreNotUTF8(t *testing.T) {
	got, err := readLines(NewLines(strings.NewReader("caf\xe9\n"), 10))
	if err != nil || !slices.Equal(got, []string{"caf\xe9"}) {
		t.Errorf("got %q, %v", got, err)
	}
}

type endless struct{ read int }

func (e *endless) Read(p []byte) (int, error) {
	e.read += len(p)
	return copy(p, bytes.Repeat([]byte("x"), len(p))), nil
}

func TestALineIsRefusedOnceItPassesTheLimit(t *testing.T) {
	const limit = 3*bufferBytes - 1
	source := &endless{}
	got, err := readLines(NewLines(io.MultiReader(strings.NewReader(strings.Repeat("y", limit)+"\r\n"), source), limit))
	if len(got) != 1 || len(got[0]) != limit || !errors.Is(err, queue.ErrTooLarge) || !strings.Contains(err.Error(), "line 2") {
		t.Errorf("got %d lines and %v", len(got), err)
	}
	if source.read > limit+2*bufferBytes {
		t.Errorf("read %d bytes of a line whose limit is %d", source.read, limit)
	}
}

func TestAShortFirstLineIsNotHeldUp(t *testing.T) {
	lines := NewLines(io.MultiReader(strings.NewReader("a\n"), iotest.ErrReader(errors.New("read too far"))), 10)
	if line, err := lines.Next(); err != nil || string(line) != "a" || lines.Buffered() {
		t.Errorf("got %q, %v", line, err)
	}
}
