package soap_test

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"math"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"

	"github.com/queuegraph/qengine/internal/soap"
)

func envelope(header, body string) string {
	return `<e:Envelope xmlns:e="http://www.w3.org/2003/05/soap-envelope" xmlns:w="http://docs.oasis-open.org/ws-rx/wsrm/200702"` +
		` xmlns:app="urn:app" xmlns:xsd="urn:xsd"><e:Header>` + header + `</e:Header><e:Body>` + body + `</e:Body></e:Envelope>`
}

func parse(t *testing.T, text string) *soap.Envelope {
	t.Helper()
	env, err := soap.Parse([]byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return env
}

func gzipped(text string) string {
	var out bytes.Buffer
	w := gzip.NewWriter(&out)
	_, _ = w.Write([]byte(text))
	_ = w.Close()
	return out.String()
}

const mtomType = `multipart/related; boundary=b; type="application/xop+xml"; start="<root>"`

func mtom(body string) string {
	return "--b\r\nContent-ID: <a@b>\r\n\r\n\x00\x01\xff\r\n--b\r\nContent-ID: <root>\r\n\r\n" + envelope("", body) + "\r\n--b--\r\n"
}

func include(id string) string {
	return `<x:Include xmlns:x="http://www.w3.org/2004/08/xop/include" href="cid:` + id + `"/>`
}

func TestEncodingsGiveTheSameBody(t *testing.T) {
	const body = "<p>é AAH/</p>"
	plain := envelope("", body)
	utf16 := func(order unicode.Endianness, bom unicode.BOMPolicy) string {
		text, _ := unicode.UTF16(order, bom).NewEncoder().String(`<?xml version="1.0" encoding="utf-16"?>` + plain)
		return text
	}
	latin1, _ := charmap.ISO8859_1.NewEncoder().String(plain)
	for name, c := range map[string]struct{ contentType, coding, data string }{
		"no content type":    {"", "", plain},
		"UTF-8 BOM":          {"text/xml", "", "\uFEFF" + plain},
		"UTF-16LE":           {"text/xml; charset=utf-16", "", utf16(unicode.LittleEndian, unicode.UseBOM)},
		"UTF-16BE":           {"text/xml", "", utf16(unicode.BigEndian, unicode.UseBOM)},
		"UTF-16LE, no BOM":   {"text/xml", "", utf16(unicode.LittleEndian, unicode.IgnoreBOM)},
		"stale UTF-16 label": {"text/xml", "", `<?xml version="1.0" encoding="utf-16"?>` + plain},
		"Latin-1 by HTTP":    {`text/xml; charset="ISO-8859-1"`, "", latin1},
		"Latin-1 declared":   {"text/xml; charset=utf-8", "", `<?xml version='1.0' encoding = 'iso-8859-1'?>` + latin1},
		"gzip":               {"text/xml", "gzip", gzipped(plain)},
		"MTOM":               {mtomType, "", mtom("<p>é " + include("a%40b") + "</p>")},
	} {
		env, err := soap.Read(http.Header{"Content-Type": {c.contentType}, "Content-Encoding": {c.coding}}, strings.NewReader(c.data), 1<<20)
		if err != nil || string(env.Body) != body {
			t.Errorf("%s: body %q, error %v", name, env.Body, err)
		}
	}
}

func TestBadInputGetsAFaultThatSaysWhy(t *testing.T) {
	sequence := func(n string) string {
		return "<w:Sequence><w:Identifier>x</w:Identifier><w:MessageNumber>" + n + "</w:MessageNumber></w:Sequence>"
	}
	for _, c := range []struct{ want, data, contentType, coding string }{
		{want: "no XML", data: "<!-- -->"},
		{want: "text outside", data: `{"a": 1}`},
		{want: "write & as", data: envelope("", "<a>b & c</a>")},
		{want: "in quotes", data: envelope("", "<a b=1/>")},
		{want: "root element is <html>", data: "<html/>"},
		{want: "VersionMismatch", data: `<Envelope xmlns="urn:x"/>`},
		{want: "DTD", data: `<!DOCTYPE a [<!ENTITY b "c">]>` + envelope("", "&b;")},
		{want: "deeper than the limit", data: envelope("", strings.Repeat("<a>", 200))},
		{want: "<a> is closed by </e:Body>", data: envelope("", "<a>")},
		{want: "never closed", data: strings.TrimSuffix(envelope("", ""), "</e:Envelope>")},
		{want: "more after the Envelope", data: envelope("", "") + "<a/>"},
		{want: "not declared", data: envelope("", "<no:a/>")},
		{want: "repeats an attribute", data: envelope("", `<a b="1" b="2"/>`)},
		{want: "needs a space", data: envelope("", `<a b="1"c="2"/>`)},
		{want: "not a character", data: envelope("", `<a>&#xD800;</a>`)},
		{want: "invalid UTF-8", data: envelope("", "<a>\xe9</a>")},
		{want: "no Body", data: strings.Replace(envelope("", ""), "<e:Body></e:Body>", "", 1)},
		{want: "from 1 up", data: envelope(sequence("0"), "")},
		{want: "from 1 up", data: envelope(sequence("-1"), "")},
		{want: "MessageNumberRollover", data: envelope(sequence("9223372036854775808"), "")},
		{want: "two Sequence headers", data: envelope(sequence("1")+sequence("2"), "")},
		{want: "has no Identifier", data: envelope("<w:AckRequested/>", "")},
		{want: "more than 256 blocks", data: envelope(strings.Repeat("<app:h/>", 300), "")},
		{want: "grows too large", data: strings.Replace(envelope("", strings.Repeat("<app:a/>", 1000)), "urn:app", strings.Repeat("u", 5000), 1)},
		{want: "larger than the limit", data: envelope("", strings.Repeat(" ", 1<<16))},
		{want: "larger than the limit", data: gzipped(strings.Repeat(" ", 1<<20)), coding: "gzip"},
		{want: "not valid gzip", data: "<a/>", coding: "gzip"},
		{want: `"br" is not known`, data: "<a/>", coding: "br"},
		{want: `"klingon" is not known`, data: "<a/>", contentType: "text/xml; charset=klingon"},
		{want: "not valid US-ASCII", data: envelope("", "<a>\xe9</a>"), contentType: "text/xml; charset=us-ascii"},
		{want: "binary XML", data: "V\x02", contentType: "application/soap+msbin1"},
		{want: `"gone" is missing`, data: mtom(include("gone")), contentType: mtomType},
		{want: "would be lost", data: mtom("<a/>"), contentType: mtomType},
	} {
		_, err := soap.Read(http.Header{"Content-Type": {c.contentType}, "Content-Encoding": {c.coding}}, strings.NewReader(c.data), 1<<16)
		if fault := (*soap.Fault)(nil); !errors.As(err, &fault) || !strings.Contains(err.Error(), c.want) {
			t.Errorf("want a fault with %q, got %v", c.want, err)
		}
	}
}

func TestBodyStandsAlone(t *testing.T) {
	for body, want := range map[string]string{
		` <a>x</a> `:                       `<a>x</a>`,
		`<app:a t="xsd:int"/>`:             `<app:a xmlns:app="urn:app" xmlns:xsd="urn:xsd" t="xsd:int"/>`,
		`<app:a xmlns:app="urn:own"/>`:     `<app:a xmlns:app="urn:own"/>`,
		`<a><app:b/></a><app:c/>`:          `<a xmlns:app="urn:app"><app:b/></a><app:c xmlns:app="urn:app"/>`,
		`<a><![CDATA[<&#xD800;]]>&lt;</a>`: `<a><![CDATA[<&#xD800;]]>&lt;</a>`,
	} {
		if got := parse(t, envelope("", body)).Body; string(got) != want {
			t.Errorf("%s became %s, want %s", body, got, want)
		}
	}
	const inherited = `<Envelope xmlns="http://schemas.xmlsoap.org/soap/envelope/"><Body><a/></Body></Envelope>`
	if got := parse(t, inherited).Body; string(got) != `<a xmlns="http://schemas.xmlsoap.org/soap/envelope/"/>` {
		t.Errorf("the default namespace was not declared: %s", got)
	}
}

func TestApplicationHeaders(t *testing.T) {
	env := parse(t, envelope("<app:a\n k='\"'>1\n2</app:a>"+`<app:must e:mustUnderstand=" true "/>`+
		`<app:other e:mustUnderstand="1" e:role="urn:gateway"/><w:UsesSequenceSSL e:mustUnderstand="1"/>`, ""))
	if want := `<app:a xmlns:app="urn:app" k="&#34;">1&#xA;2</app:a>`; len(env.Headers) != 3 || env.Headers[0] != want {
		t.Errorf("headers %q, want three starting with %s", env.Headers, want)
	}
	if len(env.Mandatory) != 2 || env.Mandatory[0].Local != "must" || env.Mandatory[1].Local != "UsesSequenceSSL" {
		t.Errorf("mandatory: %v", env.Mandatory)
	}
}

func TestBufferRemaining(t *testing.T) {
	const current, early = "http://schemas.microsoft.com/ws/2006/05/rm", "http://schemas.microsoft.com/net/2004/02/RM"
	for _, c := range []struct {
		namespace, text string
		want            int
	}{
		{current, "\n 1\n", 1}, {early, "31", 31}, {current, "0", 0},
		{current, "2147483648", math.MaxInt32}, {early, "99999999999999999999999", math.MaxInt32},
		{current, "-1", soap.NoBuffer}, {current, "many", soap.NoBuffer}, {"urn:other", "3", soap.NoBuffer},
	} {
		ack := parse(t, envelope(fmt.Sprintf(`<w:SequenceAcknowledgement><w:Identifier>x</w:Identifier><w:Final/>`+
			`<w:AcknowledgementRange Lower="2" Upper="3"/><w:AcknowledgementRange Lower="0" Upper="1"/>`+
			`<BufferRemaining xmlns=%q>%s</BufferRemaining></w:SequenceAcknowledgement>`, c.namespace, c.text), "")).Acks[0]
		if ack.Buffer != c.want || !ack.Final || !slices.Equal(ack.Ranges, soap.UpTo(3)) {
			t.Errorf("%q in %s: got %+v, want buffer %d", c.text, c.namespace, ack, c.want)
		}
	}
}

func TestExpires(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"PT0S": 0, "P1000Y": 0, "PT1.5S": 1500 * time.Millisecond, "PT00H10M00S": 10 * time.Minute, "P0Y0M1DT1H": 25 * time.Hour,
	} {
		env := parse(t, envelope("", "<w:CreateSequenceResponse><w:Identifier>x</w:Identifier><w:Expires>"+text+"</w:Expires></w:CreateSequenceResponse>"))
		if env.Control.Expires != want {
			t.Errorf("%s: got %v, want %v", text, env.Control.Expires, want)
		}
	}
}

func TestOutgoingContent(t *testing.T) {
	for body, want := range map[string]string{
		"": "", "\uFEFF<?xml version=\"1.0\"?>\r\n<a/>\r\n": "<a/>", "<a/> <b/>": "<a/> <b/>",
		"<?xml version='1.0' encoding='latin1'?><a>\xe9</a>": "<a>é</a>",
	} {
		if got, err := soap.Content([]byte(body)); err != nil || string(got) != want {
			t.Errorf("%q: got %q, %v", body, got, err)
		}
	}
	for body, want := range map[string]string{
		`{"a":1}`: "text outside", "<a>": "never closed", "</s:Body><s:Body>": "closes nothing", "<s:a/>": "not declared",
		"<a><?pi?></a>": "processing instructions", "<!DOCTYPE a><a/>": "DTD", envelope("", ""): "whole SOAP envelope",
	} {
		if _, err := soap.Content([]byte(body)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want an error with %q", body, err, want)
		}
	}
	for _, block := range []string{"<a/>", "text", `<Action xmlns="http://www.w3.org/2005/08/addressing"/>`} {
		if _, err := soap.HeaderBlock(block); err == nil {
			t.Errorf("%s passed as a header block", block)
		}
	}
}

// Whatever is read can be written and read again with the same meaning.
func FuzzRead(f *testing.F) {
	for _, env := range samples(soap.Newest()) {
		f.Add("application/soap+xml", env.Bytes())
	}
	for _, env := range samples(soap.Dialect{SOAP: soap.SOAP11, Addressing: soap.Addressing2004, RM: soap.RM10}) {
		f.Add("text/xml; charset=latin1", env.Bytes())
	}
	f.Add(mtomType, []byte(mtom("<a>"+include("a@b")+"</a>")))
	f.Add("", []byte(envelope(`<app:h e:mustUnderstand="1">xsd:a</app:h>`, "<app:a><![CDATA[x]]><!-- c --></app:a>")))
	f.Fuzz(func(t *testing.T, contentType string, data []byte) {
		env, err := soap.Read(http.Header{"Content-Type": {contentType}}, bytes.NewReader(data), 1<<16)
		out := soap.Envelope{Dialect: env.Or(soap.Newest())}
		switch {
		case errors.Is(err, soap.ErrEmpty):
			return
		case err == nil:
			out.Sequence, out.Acks, out.Headers, out.Body = env.Sequence, env.Acks, env.Headers, env.Body
		case !errors.As(err, &out.Fault):
			t.Fatalf("the error is not a fault: %v", err)
		}
		again, err := soap.Parse(out.Bytes())
		if err != nil {
			t.Fatalf("%v in\n%s", err, out.Bytes())
		}
		if len(again.Headers) != len(out.Headers) || len(again.Acks) != len(out.Acks) || (again.Sequence == nil) != (out.Sequence == nil) {
			t.Fatalf("headers changed in\n%s", out.Bytes())
		}
		for i, ack := range out.Acks {
			if !slices.Equal(again.Acks[i].Ranges, ack.Ranges) || again.Acks[i].Buffer != ack.Buffer {
				t.Fatalf("%+v became %+v", ack, again.Acks[i])
			}
		}
	})
}
