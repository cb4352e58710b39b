package cli

import (
	"strings"
	"testing"

	"github.com/queuegraph/qengine/internal/config"
	"github.com/queuegraph/qengine/internal/render"
)

func TestWarnings(t *testing.T) {
	for _, c := range []struct{ a, selectors, rest, want string }{
		{selectors: "{name: s, from: a, move: b}"},
		{selectors: "{name: s, from: a, copy: b}", want: "queue a has only copy selectors and is not a topic"},
		{selectors: "{name: s, from: a, copy: b}", a: "topic: true"},
		{selectors: "{name: s, from: a, copy: b}", rest: "nats: {out: [{queue: a, subject: x}]}"},
		{selectors: "{name: s, from: a, move: b}, {name: d, from: a, when: default, move: m}", a: "memory: true", want: "default selector d never fires, since s matches"},
		{selectors: "{name: d, from: a, when: default, move: b}", a: "unmatched: hold", want: "unmatched has no effect on queue a"},
		{a: "ttl: 1s, backoff: 5s", want: "expires (ttl 1s) before its first retry (backoff 5s)"},
		{a: "max_backoff: 10ms", want: "max_backoff below its backoff of 1s"},
		{a: "max_attempts: 0, backoff: 0", want: "retried at full speed for ever"},
		{a: "limit_bytes: 64", want: "such as 64MiB"},
		{selectors: "{name: s, from: a, move: b, credit: 0}", want: "selector s has credit 0"},
		{selectors: "{name: s, from: a, move: b, paused: true}", want: "selector s is paused"},
		{selectors: "{name: s, from: a, move: m}"},
		{selectors: "{name: s, from: a, move: m, pay: arrival}", want: "memory queue m for good"},
		{selectors: "{name: s, from: a, move: b}, {name: z, from: a, move: b}", want: "selectors s and z do the same thing"},
		{selectors: "{name: s, from: a, move: b}, {name: z, from: a, move: m}"},
		{selectors: "{name: eu, from: a, match: a.eu, move: b}, {name: rest, from: a, move: m}", want: "selector rest matches every message of a, so it takes turns with eu"},
	} {
		file := "queues: {a: {" + c.a + "}, b: {}, m: {memory: true}}\nselectors: [" + c.selectors + "]\n" + c.rest
		d, err := config.Parse("graph.yaml", []byte(file))
		if err != nil {
			t.Fatal(err)
		}
		annex, err := config.DecodeAnnex(d.Annex)
		if err != nil {
			t.Fatal(err)
		}
		got := Warnings(d, render.Peers(annex))
		if len(got) != min(1, len(c.want)) || !strings.Contains(strings.Join(got, ""), c.want) {
			t.Errorf("%s\ngot %q, want %q", file, got, c.want)
		}
	}
}
