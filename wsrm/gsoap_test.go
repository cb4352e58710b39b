package wsrm

import (
	"bytes"
	"crypto/sha256"
	"io"
	"math/rand/v2"
	"net/http"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/queuegraph/qengine/internal/testgsoap"
	"github.com/queuegraph/qengine/queue"
)

const gsoapCount = 12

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
	peer                  testgsoap.Peer
	rm, soap              string
	replies, lossy, stock bool
}

func (c gsoapCase) via(t *testing.T, url string) string {
	if c.lossy {
		return lossyProxy(t, url)
	}
	return url
}

func TestGSOAP(t *testing.T) {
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
	for _, versions := range [][2]string{{"1.0", "1.1"}, {"1.0", "1.2"}, {"1.1", "1.1"}, {"1.1", "1.2"}} {
		rm, soap := versions[0], versions[1]
		peer := testgsoap.Build(t, rm, soap)
		for _, pattern := range []string{"one-way", "request-reply"} {
			for _, path := range []string{"direct", "lossy"} {
				c := gsoapCase{peer: peer, rm: rm, soap: soap, replies: pattern != "one-way", lossy: path == "lossy"}
				name := "wsrm" + rm + ",soap" + soap + "," + pattern + "," + path
				run("from/"+name, c, fromGSOAP)
				run("to/"+name, c, toGSOAP)
				c.stock = true
				run("to-stock/"+name, c, toGSOAP)
			}
		}
	}
}

func fromGSOAP(t *testing.T, c gsoapCase) {
	n := newNode(t, "in")
	url := c.via(t, serve(t, n.destination(DestinationConfig{Queue: "in", Replies: c.replies, Window: 16})))
	var got []string
	arrived := make(chan string, 2*gsoapCount)
	if c.replies {
		n.serveReplies("in", func(request []byte) string {
			arrived <- testgsoap.Text(request)
			return testgsoap.Reply(testgsoap.Text(request))
		})
	}
	sent, err := c.peer.Send(t.Context(), url, gsoapCount, c.replies)
	if err != nil || sent.Acked != gsoapCount || !sent.Closed || !sent.Terminated {
		t.Fatalf("%+v: %v", sent, err)
	}
	if c.replies {
		n.untilEmpty("in")
		for len(arrived) > 0 {
			got = append(got, <-arrived)
		}
		// gSOAP does not ask again for a reply that was lost, so that one is dead-lettered.
		n.until("each reply is acknowledged or dead-lettered", func() bool {
			dead := n.holds(queue.DeadLetter)
			return sent.Replies == gsoapCount-dead && (dead == 0 || c.lossy)
		})
	} else {
		for _, m := range n.take("in", gsoapCount) {
			got = append(got, testgsoap.Text(m.Body))
		}
	}
	if !slices.Equal(got, testgsoap.Texts(gsoapCount)) || n.holds("in") != 0 {
		t.Errorf("arrived: %q, and %d more", got, n.holds("in"))
	}
}

func toGSOAP(t *testing.T, c gsoapCase) {
	server := c.peer.Serve(t, testgsoap.ServeOptions{Stock: c.stock, BufferRemaining: 6})
	n := newNode(t, "out", "replies")
	for _, text := range testgsoap.Texts(gsoapCount) {
		n.publish("out", testgsoap.Request(text))
	}
	config := SourceConfig{Queue: "out", URL: c.via(t, server.URL), Action: testgsoap.Action, Version: c.rm, SOAP: c.soap, Retry: Retry{Min: 20 * time.Millisecond, Max: 2 * time.Second}}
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
	got := server.Stop()
	// In 1.0, stock gSOAP acknowledges only once, in its answer to Terminate. When
	// that is lost no source can know what arrived, so it sends again and counts.
	if c.stock && c.lossy && c.rm == "1.0" && len(got)-gsoapCount <= int(counts["possible_duplicates"]) {
		seen := map[string]bool{}
		got = slices.DeleteFunc(got, func(text string) bool {
			defer func() { seen[text] = true }()
			return seen[text]
		})
	}
	if !slices.Equal(got, testgsoap.Texts(gsoapCount)) {
		t.Errorf("delivered %q, with %v", got, counts)
	}
	// gSOAP never repeats a reply, so one that is lost shows as a count or a dead letter.
	missing := counts["no_reply"] + counts["dead_lettered"]
	if c.replies && counts["replies"]+missing != gsoapCount || missing > 0 && (!c.replies || !c.lossy) {
		t.Errorf("counts: %v", counts)
	}
}
