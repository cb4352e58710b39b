package daemon

import (
	"bytes"
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/nats-io/nats.go"

	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/natsapi/apitest"
	"github.com/queuegraph/qengine/internal/testbin"
	"github.com/queuegraph/qengine/internal/testenv"
	"github.com/queuegraph/qengine/internal/testgsoap"
)

// watchBufferRemaining returns the URL of a proxy to target, and the latest BufferRemaining that has passed through it.
func watchBufferRemaining(t *testing.T, target string) (string, *atomic.Value) {
	to, err := url.Parse(target)
	check(t, err)
	latest, element := &atomic.Value{}, regexp.MustCompile(`BufferRemaining[^>]*>(\d+)<`)
	proxy := httputil.NewSingleHostReverseProxy(to)
	proxy.ModifyResponse = func(r *http.Response) error {
		data, err := io.ReadAll(r.Body)
		if m := element.FindSubmatch(data); m != nil {
			latest.Store(string(m[1]))
		}
		_ = r.Body.Close()
		r.Body = io.NopCloser(bytes.NewReader(data))
		return err
	}
	front := httptest.NewServer(proxy)
	t.Cleanup(front.Close)
	return front.URL, latest
}

func TestFromGSOAPThroughThreeQueuesToAResponderThatStalls(t *testing.T) {
	const count, beforeStall, window = 30, 5, 8
	peer := testgsoap.Build(t, "1.1", "1.2")
	d := testbin.Start(t, "-c", filepath.Join(testenv.Root(t), "examples", "wsrm-to-nats.yaml"))
	stats := func() (s graph.Stats) {
		check(t, json.Unmarshal([]byte(callHTTP(t, d.HTTP, "", "GET /v1/stats", "", 200)), &s))
		return s
	}
	nc, err := nats.Connect(d.URL, nats.Timeout(testPatience))
	check(t, err)
	defer nc.Close()
	orders := listenTo(t, nc, "warehouse.orders")
	var arrived []string
	respond := func(count int) {
		for range count {
			m := nextOn(t, orders)
			arrived = append(arrived, testgsoap.Text(m.Data))
			check(t, m.Respond([]byte("ok")))
		}
	}

	front, bufferRemaining := watchBufferRemaining(t, d.HTTP)
	var result testgsoap.SendResult
	sent := make(chan error, 1)
	go func() {
		var err error
		result, err = peer.Send(t.Context(), front+"/rm/orders", count, false)
		sent <- err
	}()
	respond(beforeStall)

	waitUntil(t, "the window is full and BufferRemaining is 0", func() bool {
		q := stats().Queues["orders"]
		return q.Paid == beforeStall && q.Waiting+q.Outstanding == window && bufferRemaining.Load() == "0"
	})
	if why := d.Run("why", "orders"); !strings.Contains(why, "warehouse.orders") {
		t.Errorf("why does not name the responder:\n%s", why)
	}
	apitest.Equal(t, [2]int{int(stats().Queues["orders"].Accepted), len(sent)}, [2]int{beforeStall + window, 0})

	respond(count - beforeStall)
	check(t, <-sent)
	waitUntil(t, "all is paid", func() bool { return stats().Queues["orders"].Paid == count })
	apitest.Equal(t, arrived, testgsoap.Texts(count))
	apitest.Equal(t, [3]int{result.Acked, heardSoFar(t, nc, orders), int(stats().Queues["shipping"].Retries)}, [3]int{count, 0, 0})
	d.Run("audit")
}
