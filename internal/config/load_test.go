package config

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"

	"github.com/queuegraph/qengine/credit"
	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/access"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

const cleanFile = `# Zürich
queues:
  orders: {limit: 10000, limit_bytes: 1073741824, ttl: 168h}
  Packing:
    unmatched: hold
    topic: false
selectors:
  - name: pack
    from: orders
    filter: 'headers.city == "Zürich €"'
    move: Packing
    credit: 0
  - {name: stray, from: orders, when: default, bounce: "@address"}
`

var cleanGraph = graph.Definition{
	Annex: []byte("{}"),
	Queues: map[string]queue.Config{
		"orders":  {Limit: 10_000, LimitBytes: 1 << 30, TTL: 7 * 24 * time.Hour},
		"Packing": {Unmatched: queue.Hold},
	},
	Selectors: []selector.Config{
		{Name: "pack", From: "orders", Filter: `headers.city == "Zürich €"`, Move: "Packing", Credit: credit.None},
		{Name: "stray", From: "orders", When: selector.Default, Bounce: selector.ByAddress},
	},
}

func TestAFileMeansTheSameHoweverItWasSaved(t *testing.T) {
	t.Setenv("TARGET", "Packing")
	replace := func(pairs ...string) string { return strings.NewReplacer(pairs...).Replace(cleanFile) }
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(replace("\n", "\r\n"))
	legacy, _ := charmap.Windows1252.NewEncoder().String(cleanFile)
	for name, text := range map[string]string{
		"clean":           cleanFile,
		"BOM":             "\xef\xbb\xbf" + cleanFile,
		"CRLF":            replace("\n", "\r\n"),
		"UTF-16":          utf16,
		"Windows-1252":    legacy,
		"no last newline": strings.TrimSpace(cleanFile),
		"a long line":     "# " + strings.Repeat("x", 1<<20) + "\n" + cleanFile,
		"document marks":  "---\n" + cleanFile + "---\n",
		"other case":      replace("queues", "Queues", "move", "MOVE", "default", "Default", "hold", "HOLD", "false", "No", "ttl", "TTL"),
		"other spellings": replace("10000", "10_000", "1073741824", "1 GiB", "168h", "7d"),
		"variables":       replace("move: Packing", "move: ${TARGET}", "10000", `"${UNSET_LIMIT:-10000}"`),
		"anchors":         "x-base: &base {unmatched: hold, topic: true}\n" + replace("unmatched: hold", "<<: *base"),
		"JSON with tabs": "\t{\n\t\"selectors\":[{\"name\":\"pack\",\"from\":\"orders\",\"filter\":\"headers.city == \\\"Z\\u00fcrich €\\\"\",\"move\":\"Packing\",\"credit\":0},\n" +
			`{"name":"stray","from":"orders","when":"default","bounce":"@address"}], "x-note": "\ud83d\ude00 \\ud83d \/",` +
			`"queues":{"orders":{"limit":10000,"limit_bytes":"1GiB","ttl":"7d"},"Packing":{"unmatched":"hold"}}}`,
	} {
		if got, err := Parse("graph.yaml", []byte(text)); err != nil || !reflect.DeepEqual(got, cleanGraph) {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
}

// expectMistakes demands a mistake on exactly the lines that end in "#! TEXT", holding that text.
func expectMistakes(t *testing.T, text string) {
	t.Helper()
	_, err := Parse("graph.yaml", []byte(text))
	mistakes, _ := errors.AsType[Mistakes](err)
	if !errors.Is(err, queue.ErrInvalid) {
		t.Errorf("got %v for\n%s", err, text)
	}
	byLine := map[int]string{}
	for _, m := range mistakes {
		byLine[m.Line] += m.Message + "\n"
	}
	for i, line := range strings.Split(text, "\n") {
		_, want, marked := strings.Cut(line, "#! ")
		if got := byLine[i+1]; marked != (got != "") || !strings.Contains(got, want) {
			t.Errorf("line %d, %q: got %q of\n%v", i+1, line, got, err)
		}
	}
}

func TestEveryMistakeIsReportedAtOnceAtItsLine(t *testing.T) {
	t.Setenv("SAME", "twice")
	expectMistakes(t, `queues:
  orders:
    limt: 5 #! did you mean "limit"
    ttl: 30 #! write 30s for seconds
    history: 1
    HISTORY: 2 #! given twice, here and on line 5
    limit_bytes: lots #! is not a size
    unmatched: keep #! use hold, reject or discard
    backoff: ${NOT_SET_ANYWHERE} #! ${NOT_SET_ANYWHERE} is not set
    ack_wait: #! has no value
  orders: #! given twice
  bad name: #! not a valid name
  a: {limit:5} #! needs a space after its colon
  b: [x] #! must hold keys and values
  c:
selectors:
  - name: one
    from: order #! did you mean "orders"
    move: a
    match: "a..b" #! single dots
    filter: 'headers.x ==' #! is not valid
    credit: 70000 #! 0 to 65,536
  - {name: one, from: a, copy: b} #! line 17 has the same name
  - {name: ab, from: a, move: b}
  - {name: ba, from: b, move: a} #! a -> b -> a
  - {name: cc, from: c, move: c} #! c -> c
  - {name: d1, from: a, when: default, move: dead-letter}
  - {name: d2, from: a, when: default, move: c} #! already has the default selector d1
  - {from: a, copy: c} #! name is missing
  - {name: quotes, from: a, copy: c, match: “a.b”} #! typographic quotes
  - name: negated
    from: a
    copy: c
    filter: !(address == "a") #! put the value in quotes
  - {name: spaced, from: a, copy: c, filter: ! (address == "a")} #! put the value in quotes
users:
  - {name: ann, token: "${SAME}", publish: ["a*"]} #! is not a queue pattern
  - {name: bob, token: "${SAME}"} #! same token
  - {name: cy} #! exactly one of token
  - {name: di, token_file: missing.txt} #! missing.txt
  - {name: ed, token: "", admin: perhaps} #! use true, false
selector: [] #! did you mean "selectors"
`)
}

func TestSyntaxErrorsNameTheirCause(t *testing.T) {
	for _, text := range []string{
		"queues:\n\ta: #! indented with a tab\n\tb: #! indented with a tab\n",
		"queues: {a: }\nselectors:\n  - name: s\n    move: @address #! needs quotes\n",
		"selectors:\n  - name: s\n    match: *.eu #! needs quotes\n",
		"selectors:\n  - name: s\n    match: *eu #! no such anchor\n",
		"users:\n  - {name: a, token: ${T}} #! needs quotes\n",
		"queues:\n  a:\n    limit: 5\n     ttl: 1s #! not valid YAML\n",
		"queues:\n  a: b: c #! not valid YAML\n",
		"queues:\n  a:\n    limit:\u00a05 #! no-break space\n    ttl: 1s\n",
		"queues: {}\n--- #! second document\nusers: []\n",
		"queues:\n  a\x00: #! control character\n",
		"#! the file is empty\n",
		"- a #! must hold keys and values\n",
	} {
		expectMistakes(t, text)
	}
}

func TestLimitsRefuseAFileBeforeItGrows(t *testing.T) {
	laughs, merges := "x-0: &a0 [x, x]\n", "x-0: &a0 {limit: 1}\n"
	for i := 1; i < 7; i++ {
		aliases := strings.Repeat(fmt.Sprintf("*a%d, ", i-1), 50)
		laughs += fmt.Sprintf("x-%d: &a%d [%s]\n", i, i, aliases)
		merges += fmt.Sprintf("x-%d: &a%d {<<: [%s]}\n", i, i, aliases)
	}
	t.Setenv("BIG", strings.Repeat("x", 64<<10))
	for _, c := range []struct{ text, want string }{
		{laughs, "aliases expanded"},
		{merges + "queues: {a: *a6}", "aliases expanded"},
		{"x-a: &a " + strings.Repeat("x", 1<<20) + "\nx-b: [" + strings.Repeat("*a, ", 100) + "]", "aliases expanded"},
		{"queues: &a {b: *a}", "nested more than"},
		{"queues: " + strings.Repeat("[", 100) + strings.Repeat("]", 100), "nested more than"},
		{strings.Repeat("[", 100_000), "not valid YAML"},
		{"x-a: [" + strings.Repeat("1,", 1_000_000) + "]", "keys and values"},
		{strings.Repeat("#", MaxFileBytes+1), "larger than 4 MiB"},
		{"queues: {a: {limit: \"" + strings.Repeat("${BIG}", 10_000) + "\"}}", "expand to more than"},
		{"selectors:\n" + strings.Repeat("  - 1\n", 5000), "stopped after 100 mistakes"},
	} {
		if _, err := Parse("graph.yaml", []byte(c.text)); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%.40q: got %.300v, want %q", c.text, err, c.want)
		}
	}
}

func TestTokensAreStoredOnlyAsHashes(t *testing.T) {
	dir := t.TempDir()
	t.Setenv("SHOP_TOKEN", "secret-one")
	for name, text := range map[string]string{
		"token.txt": "\xef\xbb\xbfsecret-two\r\n",
		"graph.yaml": `users:
  - {name: shop, token: "${SHOP_TOKEN}", publish: [orders, "eu.*"], consume: replies}
  - {name: ops, token_file: token.txt, admin: true}
  - {name: team, token_sha256: ` + strings.ToUpper(access.HashToken("secret-three")) + `, admin: ["team.>"]}`,
	} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	d, err := Load(filepath.Join(dir, "graph.yaml"))
	if err != nil || bytes.Contains(d.Annex, []byte("secret-")) {
		t.Fatalf("got %s, %v", d.Annex, err)
	}
	annex, err := DecodeAnnex(d.Annex)
	want := []access.User{
		{Name: "shop", TokenHash: access.HashToken("secret-one"), Publish: []string{"orders", "eu.*"}, Consume: []string{"replies"}},
		{Name: "ops", TokenHash: access.HashToken("secret-two"), Admin: []string{">"}},
		{Name: "team", TokenHash: access.HashToken("secret-three"), Admin: []string{"team.>"}},
	}
	if err != nil || !reflect.DeepEqual(annex.Users, want) {
		t.Errorf("got %+v, %v", annex.Users, err)
	}
}

func TestMistakesNeverQuoteAToken(t *testing.T) {
	for _, user := range []string{
		`{name: a, token: "hunter2 with spaces"}`, `{name: a, token:hunter2}`, `{name: a, token_sha256: hunter2}`,
		`{name: a, token: *hunter2}`, `{name: a, token: @hunter2}`, `{name: a, token: "${hunter2"}`, `{name: a, token: !hunter2 }`,
	} {
		if _, err := Parse("graph.yaml", []byte("users: ["+user+"]")); err == nil || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: got %v", user, err)
		}
	}
}

func TestARemoteFileReadsNothingOfThisMachine(t *testing.T) {
	t.Setenv("PRIVATE", "hidden")
	path := filepath.Join(t.TempDir(), "token")
	if err := os.WriteFile(path, []byte("hidden"), 0o600); err != nil {
		t.Fatal(err)
	}
	for _, text := range []string{`queues: {a: {limit: "${PRIVATE}"}}`, `users: [{name: a, token_file: '` + path + `'}]`} {
		if _, err := ParseRemote("body", []byte(text)); err == nil || strings.Contains(err.Error(), "hidden") || !strings.Contains(err.Error(), "over HTTP") {
			t.Errorf("%s: got %v", text, err)
		}
	}
}

// read applies f to a file that is one value.
func read[T any](text string, f func(value) T) (T, error) {
	p := &parser{file: "graph.yaml", dir: "/etc"}
	result := f(value{p: p, node: p.document([]byte(text)), label: "setting", line: 1})
	return result, p.result()
}

func TestOutboundCredentialsStayReferences(t *testing.T) {
	t.Setenv("PASSWORD", "p@ss word")
	t.Setenv("HOST", "peer:80")
	t.Setenv("WHOLE", "http://ann:hunter2@peer")
	address := func(v value) URL { return v.url("http") }

	u, err := read(`"http://ann:${PASSWORD}@${HOST}/x?key=${PASSWORD}"`, address)
	resolved, resolveErr := u.Resolve()
	if err != nil || resolveErr != nil || u != "http://ann:${PASSWORD}@peer:80/x?key=${PASSWORD}" || resolved != "http://ann:p%40ss%20word@peer:80/x?key=p%40ss%20word" {
		t.Errorf("got %s and %s, %v, %v", u, resolved, err, resolveErr)
	}
	for _, text := range []string{"http://ann:hunter2@peer", "http://hunter2@peer", "${WHOLE}", "ftp://peer", "http://ann:${NOT_SET_ANYWHERE}@peer"} {
		if _, err := read(text, address); err == nil || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: got %v", text, err)
		}
	}
	if s, err := read("${PASSWORD}", value.secret); err != nil || s != (Secret{Env: "PASSWORD"}) {
		t.Errorf("got %+v, %v", s, err)
	}
	if _, err := read("hunter2", value.secret); err == nil || strings.Contains(err.Error(), "hunter2") {
		t.Errorf("a secret that is written out: got %v", err)
	}
}

func TestAnAnnexWithUnknownSettingsIsRefused(t *testing.T) {
	if _, err := DecodeAnnex([]byte(`{"deny": ["orders"]}`)); !errors.Is(err, queue.ErrInvalid) {
		t.Errorf("got %v", err)
	}
}

func FuzzParse(f *testing.F) {
	examples, _ := filepath.Glob("../../examples/*.yaml")
	for _, path := range examples {
		data, err := os.ReadFile(path)
		if err != nil {
			f.Fatal(err)
		}
		f.Add(data)
	}
	f.Add([]byte(cleanFile))
	f.Add([]byte(`{"queues": {"a": null}, "users": [{"name": "a", "token": "t", "admin": true}]}`))
	f.Add([]byte("x-a: &a {limit: 1}\nqueues: {q: {<<: [*a]}}\nnats: {in: [{subject: s, queue: q}]}\nwsrm: {sources: [{queue: q, url: 'http://h/'}]}"))
	f.Fuzz(func(t *testing.T, data []byte) {
		d, err := ParseRemote("fuzz", data)
		if err != nil {
			if mistakes, _ := errors.AsType[Mistakes](err); len(mistakes) == 0 || len(mistakes) > mostMistakes+1 {
				t.Fatalf("not a bounded list of mistakes: %v", err)
			}
			return
		}
		if _, annexErr := DecodeAnnex(d.Annex); annexErr != nil || d.Check() != nil {
			t.Fatalf("accepted what the daemon refuses: %v, %v", annexErr, d.Check())
		}
	})
}
