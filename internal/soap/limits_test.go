package soap_test

import (
	"fmt"
	"net/http"
	"runtime"
	"strings"
	"testing"

	"github.com/queuegraph/qengine/internal/soap"
)

const costlySize = 1 << 20

type costly struct{ name, want, data, coding string }

// costlyInputs are the shapes that make a reader work hardest for their size.
func costlyInputs() []costly {
	fill := func(piece string) string { return strings.Repeat(piece, (costlySize-32<<10)/len(piece)) }
	numbered := func(format string, count int) (text string) {
		for i := range count {
			text += fmt.Sprintf(format, i)
		}
		return text
	}
	inManyNamespaces := func(header, body string) string {
		return strings.Replace(envelope(header, body), "><e:Header>", numbered(` xmlns:n%03d="u"`, 500)+"><e:Header>", 1)
	}
	return []costly{
		{name: "deep", want: "deeper than the limit of 128", data: envelope("", fill("<a>"))},
		{name: "entities", want: "DTD", data: `<!DOCTYPE a [<!ENTITY b "` + fill("&c;") + `">]>` + envelope("", "&b;")},
		{name: "attributes", want: "limit of 512 attributes", data: envelope("", "<a"+fill(` b=""`)+"/>")},
		{name: "namespaces", want: "limit of 512 namespaces", data: inManyNamespaces("", "<a"+numbered(` xmlns:m%d="u"`, 100)+"/>")},
		{name: "header elements", want: "limit of 16384 elements", data: envelope(fill("<app:h>"+strings.Repeat("<a/>", 4000)+"</app:h>"), "")},
		{name: "header attributes", want: "limit of 16384 elements", data: envelope("<w:X>"+fill("<a"+numbered(` a%d=""`, 500)+"/>")+"</w:X>", "")},
		{name: "header scopes", want: "limit of 16384 elements", data: inManyNamespaces("<w:X>"+fill(`<a xmlns=""/>`)+"</w:X>", "")},
		{name: "compressed", want: "larger than the limit", data: gzipped(strings.Repeat(" ", 16*costlySize)), coding: "gzip"},
		{name: "inherited namespace", want: "grows too large", data: strings.Replace(envelope("", fill("<app:a/>")), "urn:app", strings.Repeat("u", 9000), 1)},
		{name: "many elements", data: inManyNamespaces("", fill("<a/>"))},
		{name: "many prefixes", data: inManyNamespaces("", "<a>"+numbered("n%03d:", 500)+fill("n499:")+"</a>")},
		{name: "many references", data: envelope("", "<a>"+fill("&#65;")+"</a>")},
	}
}

func (c costly) read() error {
	_, err := soap.Read(http.Header{"Content-Encoding": {c.coding}}, strings.NewReader(c.data), costlySize)
	return err
}

func TestCostlyInputIsRefusedOrReadInBoundedMemory(t *testing.T) {
	for _, c := range costlyInputs() {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		err := c.read()
		runtime.ReadMemStats(&after)
		if (err == nil) != (c.want == "") || !strings.Contains(fmt.Sprint(err), c.want) {
			t.Errorf("%s: want %q, got %v", c.name, c.want, err)
		}
		if allocated := after.TotalAlloc - before.TotalAlloc; allocated > 40*costlySize {
			t.Errorf("%s: 1 MiB took %d MiB in all", c.name, allocated>>20)
		}
	}
}

func BenchmarkCostlyInput(b *testing.B) {
	for _, c := range costlyInputs() {
		b.Run(c.name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				_ = c.read()
			}
		})
	}
}
