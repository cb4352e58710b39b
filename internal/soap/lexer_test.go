package soap

import (
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
)

// flat hides the one difference: encoding/xml leaves the white space of attributes as it is.
func flat(name xml.Name, attrs []xml.Attr) string {
	return strings.NewReplacer("\n", " ", "\t", " ").Replace(fmt.Sprint("<", name, attrs, ">"))
}

func readWithScanner(data []byte) (string, error) {
	var out strings.Builder
	for s := newScanner(data); ; {
		switch t, err := s.next(); {
		case err != nil:
			return out.String(), err
		case t == startTag:
			out.WriteString(flat(s.name, s.top().attrs))
		case t == endTag:
			fmt.Fprint(&out, "</", s.name, ">")
		default:
			out.WriteString(s.text())
		}
	}
}

func readWithLibrary(data []byte) (string, error) {
	var out strings.Builder
	d := xml.NewDecoder(bytes.NewReader(data))
	d.CharsetReader = func(_ string, r io.Reader) (io.Reader, error) { return r, nil }
	for {
		token, err := d.RawToken()
		switch t := token.(type) {
		case nil:
			return out.String(), err
		case xml.StartElement:
			out.WriteString(flat(t.Name, t.Attr))
		case xml.EndElement:
			fmt.Fprint(&out, "</", t.Name, ">")
		case xml.CharData:
			out.Write(t)
		}
	}
}

// Whatever the scanner accepts, encoding/xml reads the same.
func FuzzScannerAgreesWithTheLibrary(f *testing.F) {
	for _, seed := range []string{
		"<?xml version='1.0'?><a:b xmlns:a = \"u\" a:c='&lt;\"&#x41;\r\n'>x\r\ny&amp;&#233;<![CDATA[<&\r]]]><!-- - --><é.1-_ /></a:b >",
		`<a xml:lang="en" xmlns="u"><b xmlns="">&quot;&apos;&gt;]]</b><?p ?></a>`,
	} {
		if _, err := readWithScanner([]byte(seed)); !errors.Is(err, io.EOF) {
			f.Fatal(err)
		}
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		got, err := readWithScanner(data)
		if !errors.Is(err, io.EOF) {
			return
		}
		want, err := readWithLibrary(data)
		// The library keeps to the names of an older edition of XML, and to version 1.0.
		olderNames := strings.Contains(err.Error(), "invalid XML name") && bytes.ContainsFunc(data, func(r rune) bool { return r > 0xFF })
		if !olderNames && !strings.Contains(err.Error(), "unsupported version") && (got != want || !errors.Is(err, io.EOF)) {
			t.Errorf("got %q, and the library %q, %v", got, want, err)
		}
	})
}

func TestIllFormedXMLIsRefused(t *testing.T) {
	for _, text := range []string{
		"<", "<a", "<a b", "<a b=", `<a b="`, `<a b="<"/>`, "<a/ >", "< a/>", "<1/>", "<a:/>", "<:a/>", `<a:b:c xmlns:a="u"/>`, "<a></a b>",
		"<a>&b;</a>", "<a>&#0;</a>", "<a>&#x110000;</a>", "<a>&#+65;</a>", "<a>&lt</a>", "<a>]]></a>", "<a>\x01</a>", "<a>\uFFFF</a>",
		"<!-- -- -->", "<!-- --->", "<![CDATA[", "<? ?>", `<a xmlns:b=""/>`, `<a xmlns:xml="u"/>`, `<a b:c="1"/>`,
		`<?p"?>`, `<a><?xml version="1.0"?></a>`, `<a xmlns:b="u" xmlns:c="u" b:d="1" c:d="2"/>`,
	} {
		if _, err := readWithScanner([]byte(text)); errors.Is(err, io.EOF) {
			t.Errorf("%q was accepted", text)
		}
	}
}
