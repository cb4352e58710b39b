package daemon

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/queuegraph/qengine/internal/testbin"
)

const limitsGraph = `
queues: {jobs: , soap: , costly: {unmatched: reject}}
selectors:
  - {name: costly, from: costly, move: jobs, filter: 'body.text matches "(a?){1000}b"'}
wsrm:
  destinations: [{path: /rm, queue: soap}]
`

// startCapped returns a daemon that dies if any refusal costs it much, and must be well at the end.
func startCapped(t *testing.T, args ...string) *testbin.Daemon {
	file := writeTestFile(t, filepath.Join(t.TempDir(), "graph.yaml"), limitsGraph)
	d := testbin.Start(t, append(args, "-c", file)...)
	d.Cap(512<<20, 10*time.Second)
	t.Cleanup(func() {
		demandText(t, d.Run("audit"), "The books are balanced", "accepted 0 ")
	})
	return d
}

// An endless repeats its text for ever.
type endless string

func (e endless) Read(p []byte) (int, error) {
	return copy(p, strings.Repeat(string(e), len(p)/len(e))), nil
}

func dialDaemon(t *testing.T, url string) net.Conn {
	_, address, _ := strings.Cut(url, "://")
	conn, err := net.Dial("tcp", address)
	check(t, err)
	t.Cleanup(func() { conn.Close() })
	check(t, conn.SetDeadline(time.Now().Add(testPatience)))
	return conn
}

// sendRegardless reads the answer while it writes, as a refusal may come before the request ends.
func sendRegardless(t *testing.T, conn net.Conn, request io.Reader) (status int, body string) {
	go func() { _, _ = io.Copy(conn, request) }() // it ends when either side hangs up
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	check(t, err)
	defer response.Body.Close()
	answer, _ := io.ReadAll(response.Body) // the daemon may hang up right after it
	return response.StatusCode, string(answer)
}

func TestEachLimitRefusesWithinACapOnMemoryAndTime(t *testing.T) {
	d := startCapped(t)
	head := func(call string) string { return call + " HTTP/1.1\r\nHost: localhost\r\nContent-Type: text/xml\r\n" }
	whole := func(call, body string, headers ...string) io.Reader {
		return strings.NewReader(fmt.Sprintf("%s%sContent-Length: %d\r\n\r\n%s", head(call), strings.Join(headers, ""), len(body), body))
	}
	unending := func(call string) io.Reader {
		return io.MultiReader(strings.NewReader(head(call)+"Transfer-Encoding: chunked\r\n\r\n"), endless("400\r\n"+strings.Repeat(" ", 0x400)+"\r\n"))
	}
	many := strings.Repeat
	aliases, entities := "x-0: &a0 [x, x]\n", `<!ENTITY e0 "x">`
	for i := 1; i < 7; i++ {
		aliases += fmt.Sprintf("x-%d: &a%[1]d [%s]\n", i, many(fmt.Sprintf("*a%d, ", i-1), 50))
		entities += fmt.Sprintf(`<!ENTITY e%d "%s">`, i, many(fmt.Sprintf("&e%d;", i-1), 50))
	}
	const (
		publish, batch, attach = "POST /v1/queues/jobs/messages", "POST /v1/queues/jobs/batch", "POST /v1/queues/jobs/consumers"
		envelope               = `<s:Envelope xmlns:s="http://schemas.xmlsoap.org/soap/envelope/"><s:Body>`
	)
	for _, c := range []struct {
		name    string
		request io.Reader
		status  int
		text    string
	}{
		{"body", unending(publish), 413, "--max-body"},
		{"request headers", io.MultiReader(strings.NewReader(head(publish)), endless("X: y\r\n")), 431, "Too Large"},
		{"header bytes", whole(publish, "", "Qengine-Header-X: "+many("x", 40_000)+"\r\n"), 413, "the limit is 256 in 32768"},
		{"header values", whole(publish, "", many("Qengine-Header-X: y\r\n", 257)), 413, "257 values"},
		{"name", whole("PUT /v1/queues/"+many("q", 50_000), ""), 400, "255"},
		{"id", whole(publish, "", "Qengine-Id: "+many("i", 256)+"\r\n"), 400, "255"},
		{"address", whole(publish, "", "Qengine-Address: "+many("a", 513)+"\r\n"), 400, "512"},
		{"batch bytes", unending(batch), 413, "fewer messages"},
		{"batch count", whole(batch, `{"messages": [`+many("{},", 65_536)+`{}]}`), 413, "65"},
		{"batch that grows when decoded", whole(batch, `{"messages": [`+many("0,", 4_000_000)+`{}]}`), 413, "too many messages"},
		{"JSON depth", whole(attach, `{"declare": `+many("[", 1_000_000)), 400, "depth"},
		{"filter size", whole(attach, `{"filter": "`+many("(", 1_000_000)+`"}`), 400, "at most 4096"},
		{"filter nodes", whole(attach, `{"filter": "`+many("!", 4000)+`true"}`), 400, "nodes"},
		{"filter loops", whole(attach, `{"filter": "any(body, any(body, true))"}`), 400, "another loop"},
		{"filter pattern", whole(attach, `{"filter": "address matches '`+many("(a?b?c?d?){1000}", 240)+`'"}`), 400, "pattern"},
		{"filter cost", whole("POST /v1/queues/costly/messages", `{"text": "`+many("a", 1_000_000)+`"}`), 422, "unroutable"},
		{"depth of a filtered body", whole("POST /v1/queues/costly/messages", many("[", 1_000_000)), 422, "unroutable"},
		{"YAML size", unending("POST /v1/apply"), 413, "graph file"},
		{"YAML depth", whole("POST /v1/apply", "queues: "+many("[", 400_000)), 400, "depth"},
		{"YAML values", whole("POST /v1/apply", "x-a: ["+many("0,", 2_000_000)+"]"), 400, "at most 500000"},
		{"YAML aliases", whole("POST /v1/apply", aliases), 400, "aliases expanded"},
		{"XML size", unending("POST /rm"), 500, "larger than the limit"},
		{"XML depth", whole("POST /rm", envelope+many("<a>", 300_000)), 500, "128"},
		{"XML entities", whole("POST /rm", "<!DOCTYPE a ["+entities+"]>"+envelope+"&e6;</s:Body></s:Envelope>"), 500, "DTD"},
	} {
		conn := dialDaemon(t, d.HTTP)
		t.Log(c.name)
		if status, body := sendRegardless(t, conn, c.request); status != c.status || !strings.Contains(body, c.text) || len(body) > 4096 {
			t.Errorf("%s: got %d and %d bytes, %.500s; want %d with %q", c.name, status, len(body), body, c.status, c.text)
		}
		conn.Close()
	}

	conn := dialDaemon(t, d.URL)
	_, err := io.WriteString(conn, "CONNECT {}\r\nPUB qengine.pub.jobs 900000000\r\n")
	check(t, err)
	answer, _ := io.ReadAll(conn) // it hangs up
	demandText(t, string(answer), "Maximum Payload")
}

func TestConsumersAndConnectionsAreRefusedWithinACapOnMemoryAndTime(t *testing.T) {
	const most = 200
	d := startCapped(t, "--max-consumers", fmt.Sprint(most), "--max-connections", fmt.Sprint(most))
	attach := func() (int, string) { // on a connection that stays open
		return sendRegardless(t, dialDaemon(t, d.HTTP), strings.NewReader("POST /v1/queues/jobs/consumers HTTP/1.1\r\nHost: localhost\r\nContent-Length: 0\r\n\r\n"))
	}
	for range most {
		callHTTP(t, d.HTTP, "", "POST /v1/queues/jobs/consumers", `{"credit": 65536, "lease": "1h"}`, 201)
	}
	for open := 0; ; open++ {
		status, body := attach()
		if status == 503 && open > most/2 { // connections that have just closed may still count
			demandText(t, body, "--max-connections")
			return
		}
		if demandText(t, body, `"limit"`, fmt.Sprint(most)); status != 429 || open >= most {
			t.Fatalf("with %d connections open: got %d %s", open, status, body)
		}
	}
}
