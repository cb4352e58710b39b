package wsrm

import (
	"bufio"
	"bytes"
	"crypto/sha256"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/queuegraph/qengine/internal/testenv"
	"github.com/queuegraph/qengine/queue"
)

const gsoapCount = 12

// gsoapPeers builds the four peers, or finds those that the same sources gave before.
func gsoapPeers(t *testing.T) string {
	for tool, source := range map[string]string{"soapcpp2": "gsoap", "gcc": "gcc", "pkg-config": "pkgconf"} {
		testenv.Tool(t, tool, "Debian's "+source)
	}
	version, err := exec.Command("pkg-config", "--modversion", "gsoap").Output()
	if err != nil {
		testenv.Missing(t, "the gSOAP library is missing: install Debian's libgsoap-dev")
	}
	for _, name := range []string{"build", "peer.c", "service.h"} {
		source, err := os.ReadFile(filepath.Join("testdata", "gsoap-peer", name))
		must(t, err)
		version = append(version, source...)
	}
	cache, err := os.UserCacheDir()
	if err != nil || os.MkdirAll(cache, 0o700) != nil {
		cache = t.TempDir()
	}
	dir := filepath.Join(cache, fmt.Sprintf("qengine-gsoap-%.8x", sha256.Sum256(version)))
	if _, err := os.Stat(dir); err == nil {
		return dir
	}
	fresh, err := os.MkdirTemp(cache, "qengine-gsoap-build")
	must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(fresh) })
	if out, err := exec.Command("sh", filepath.Join("testdata", "gsoap-peer", "build"), fresh).CombinedOutput(); err != nil {
		t.Fatalf("building the peer: %v\n%s", err, out)
	}
	if os.Rename(fresh, dir) != nil {
		return fresh // another run was first
	}
	return dir
}

// lossyProxy loses 15% of the requests to a URL, and 15% of the responses.
func lossyProxy(t *testing.T, url string) string {
	var mu sync.Mutex
	random := rand.New(rand.NewChaCha8(sha256.Sum256([]byte(t.Name()))))
	loseSome := func() {
		mu.Lock()
		defer mu.Unlock()
		if random.IntN(100) < 15 {
			panic(http.ErrAbortHandler) // which closes the connection
		}
	}
	transport := &http.Transport{DisableKeepAlives: true}
	return serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		data, _ := io.ReadAll(r.Body)
		loseSome()
		request, _ := http.NewRequest(http.MethodPost, url, bytes.NewReader(data))
		request.Header = r.Header
		response, err := transport.RoundTrip(request)
		if err != nil {
			panic(http.ErrAbortHandler)
		}
		defer response.Body.Close()
		data, _ = io.ReadAll(response.Body)
		loseSome()
		w.Header()["Content-Type"] = response.Header["Content-Type"]
		w.Header().Set("Content-Length", strconv.Itoa(len(data)))
		w.WriteHeader(response.StatusCode)
		_, _ = w.Write(data)
	}))
}

type gsoapCase struct {
	program, rm, soap     string
	replies, lossy, stock bool
}

func (c gsoapCase) via(t *testing.T, url string) string {
	if c.lossy {
		return lossyProxy(t, url)
	}
	return url
}

func TestGSOAP(t *testing.T) {
	dir := gsoapPeers(t)
	var all sync.WaitGroup // the cases mostly wait, so more run at once than t.Parallel would allow
	defer all.Wait()
	running := make(chan struct{}, 8)
	run := func(name string, c gsoapCase, test func(*testing.T, gsoapCase)) {
		running <- struct{}{}
		all.Go(func() {
			defer func() { <-running }()
			t.Run(name, func(t *testing.T) { test(t, c) })
		})
	}
	for _, variant := range []string{"wsrm10-soap11", "wsrm10-soap12", "wsrm11-soap11", "wsrm11-soap12"} {
		for _, pattern := range []string{"one-way", "request-reply"} {
			for _, path := range []string{"direct", "lossy"} {
				c := gsoapCase{program: filepath.Join(dir, variant), rm: "1." + variant[5:6], soap: "1." + variant[12:], replies: pattern != "one-way", lossy: path == "lossy"}
				name := variant + "," + pattern + "," + path
				run("from/"+name, c, fromGSOAP)
				run("to/"+name, c, toGSOAP)
				c.stock = true
				run("to-stock/"+name, c, toGSOAP)
			}
		}
	}
}

func texts() (all []string) {
	for i := range gsoapCount {
		all = append(all, fmt.Sprint("m", i+1))
	}
	return all
}

func textOf(body []byte) string {
	_, text, _ := strings.Cut(string(body), "<text>")
	text, _, _ = strings.Cut(text, "<")
	return text
}

func fromGSOAP(t *testing.T, c gsoapCase) {
	n := newNode(t, "in")
	url := c.via(t, serve(t, n.destination(DestinationConfig{Queue: "in", Replies: c.replies, Window: 16})))
	args := []string{"send", url, strconv.Itoa(gsoapCount), "--timeout", "60"}
	var got []string
	arrived := make(chan string, 2*gsoapCount)
	if c.replies {
		args = append(args, "--request-reply")
		n.serveReplies("in", func(request []byte) string {
			arrived <- textOf(request)
			return `<q:putResponse xmlns:q="urn:qengine:peer"><text>` + textOf(request) + `</text></q:putResponse>`
		})
	}
	out, err := exec.CommandContext(t.Context(), c.program, args...).CombinedOutput()
	if err != nil || !strings.Contains(string(out), fmt.Sprintf("acked=%d/%[1]d", gsoapCount)) || !strings.Contains(string(out), "closed=1 terminated=1") {
		t.Fatalf("%v: %s", err, out)
	}
	if c.replies {
		n.untilEmpty("in")
		for len(arrived) > 0 {
			got = append(got, <-arrived)
		}
		// gSOAP does not ask again for a reply that was lost, so that one is dead-lettered.
		n.until("each reply is acknowledged or dead-lettered", func() bool {
			dead := n.holds(queue.DeadLetter)
			return strings.Contains(string(out), fmt.Sprintf("replies=%d ", gsoapCount-dead)) && (dead == 0 || c.lossy)
		})
	} else {
		for _, m := range n.take("in", gsoapCount) {
			got = append(got, textOf(m.Body))
		}
	}
	if !slices.Equal(got, texts()) || n.holds("in") != 0 {
		t.Errorf("arrived: %q, and %d more", got, n.holds("in"))
	}
}

// serveGSOAP returns the peer's URL, and a function that stops it and returns what it was delivered.
func serveGSOAP(t *testing.T, c gsoapCase) (url string, stop func() []string) {
	cmd := exec.CommandContext(t.Context(), c.program, "serve", "0", "--buffer", "6")
	if c.stock {
		cmd.Args = append(cmd.Args[:3], "--stock")
	}
	var delivered bytes.Buffer
	cmd.Stdout = &delivered
	stderr, err := cmd.StderrPipe()
	must(t, err)
	must(t, cmd.Start())
	line, _ := bufio.NewReader(stderr).ReadString('\n')
	go func() { _, _ = io.Copy(io.Discard, stderr) }()
	stop = sync.OnceValue(func() []string {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
		return strings.Fields(delivered.String())
	})
	t.Cleanup(func() { stop() })
	address, ok := strings.CutPrefix(strings.TrimSpace(line), "listening ")
	if !ok {
		t.Fatalf("the peer said %q", line)
	}
	return "http://" + address + "/", stop
}

func toGSOAP(t *testing.T, c gsoapCase) {
	url, stop := serveGSOAP(t, c)
	n := newNode(t, "out", "replies")
	for _, text := range texts() {
		n.publish("out", `<q:put xmlns:q="urn:qengine:peer"><text>`+text+`</text></q:put>`)
	}
	config := SourceConfig{Queue: "out", URL: c.via(t, url), Action: "urn:qengine:peer/put", Version: c.rm, SOAP: c.soap, Retry: Retry{Min: 20 * time.Millisecond, Max: 2 * time.Second}}
	if c.replies {
		config.Replies = "replies"
	}
	s := n.source(config)
	n.untilEmpty("out")
	n.until("stats are current", func() bool {
		counts := n.sourceStatus("out").Counts
		return int(counts["replies"]) == n.holds("replies") && int(counts["dead_lettered"]) == n.holds(queue.DeadLetter)
	})
	counts := n.sourceStatus("out").Counts
	must(t, s.Delete(t.Context()))
	got := stop()
	// In 1.0, stock gSOAP acknowledges only once, in its answer to Terminate. When
	// that is lost no source can know what arrived, so it sends again and counts.
	if c.stock && c.lossy && c.rm == "1.0" && len(got)-gsoapCount <= int(counts["possible_duplicates"]) {
		seen := map[string]bool{}
		got = slices.DeleteFunc(got, func(text string) bool {
			defer func() { seen[text] = true }()
			return seen[text]
		})
	}
	if !slices.Equal(got, texts()) {
		t.Errorf("delivered %q, with %v", got, counts)
	}
	// gSOAP never repeats a reply, so one that is lost shows as a count or a dead letter.
	missing := counts["no_reply"] + counts["dead_lettered"]
	if c.replies && counts["replies"]+missing != gsoapCount || missing > 0 && !(c.replies && c.lossy) {
		t.Errorf("counts: %v", counts)
	}
}
