package wsrm

import (
	"bytes"
	"encoding/xml"
	"io"
	"net/http"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/internal/soap"
	"github.com/queuegraph/qengine/queue"
)

const benchSequences = 64

// kibibyte is an order with its lines: 1 KiB of XML.
var kibibyte = func() []byte {
	head := `<o:order xmlns:o="urn:shop">` + strings.Repeat(`<o:line sku="A-1001"><o:name>Brass hinge, 40 mm</o:name><o:count>12</o:count></o:line>`, 11)
	return []byte(head + "<o:note>" + strings.Repeat("x", 1024-len(head)-len("<o:note></o:note></o:order>")) + "</o:note></o:order>")
}()

// load sends b.N messages over loopback, one at a time on each sequence, and again until accepted says so.
func load(b *testing.B, url string, ids []string, accepted func(response []byte, n uint64) bool) {
	client := &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: len(ids)}}
	defer client.CloseIdleConnections()
	var left atomic.Int64
	left.Store(int64(b.N))
	var senders sync.WaitGroup
	b.ResetTimer()
	for _, id := range ids {
		senders.Go(func() {
			env := soap.Envelope{Dialect: soap.Newest(), Action: "urn:put", To: soap.Endpoint{Address: url}, Body: kibibyte, Sequence: &soap.Sequence{ID: id}}
			for env.Sequence.Number = 1; left.Add(-1) >= 0; env.Sequence.Number++ {
				for done := false; !done; {
					response, err := client.Post(url, "application/soap+xml; charset=utf-8", bytes.NewReader(env.Bytes()))
					if err != nil {
						b.Error(err)
						return
					}
					answer, _ := io.ReadAll(response.Body)
					_ = response.Body.Close()
					if response.StatusCode/100 != 2 {
						b.Errorf("HTTP %d: %s", response.StatusCode, answer)
						return
					}
					done = accepted(answer, env.Sequence.Number)
				}
			}
		})
	}
	senders.Wait()
	b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "msg/s")
}

// BenchmarkBareHandler is the yardstick: net/http, and encoding/xml reading each token.
func BenchmarkBareHandler(b *testing.B) {
	url := serve(b, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		for decoder := xml.NewDecoder(r.Body); ; {
			if _, err := decoder.Token(); err != nil {
				w.WriteHeader(http.StatusAccepted)
				return
			}
		}
	}))
	ids := make([]string, benchSequences)
	for i := range ids {
		ids[i] = soap.DerivedID("bare", uint64(i))
	}
	load(b, url, ids, func([]byte, uint64) bool { return true })
}

// BenchmarkDestination syncs every message, while a consumer pays for them.
func BenchmarkDestination(b *testing.B) {
	n := newNode(b, "in")
	d := n.destination(DestinationConfig{Queue: "in"})
	consumer, err := n.Consume(b.Context(), "in", edge.ConsumerConfig{Credit: 1024})
	must(b, err)
	go func() {
		for delivery, err := range consumer.Deliveries(b.Context()) {
			if err == nil {
				_ = delivery.Ack()
			}
		}
	}()
	ids := make([]string, benchSequences)
	for i := range ids {
		ids[i] = newPartner(b, d).create().id
	}
	load(b, serve(b, d), ids, func(answer []byte, n uint64) bool {
		return bytes.Contains(answer, []byte(`Upper="`+strconv.FormatUint(n, 10)+`"`))
	})
}

// BenchmarkSource drains a backlog from one engine to another, over one sequence.
func BenchmarkSource(b *testing.B) {
	for _, window := range []int{defaultWindow, 256, MaxWindow} {
		b.Run("window="+strconv.Itoa(window), func(b *testing.B) {
			near, far := newNode(b, "out"), newNode(b, "in")
			url := serve(b, far.destination(DestinationConfig{Queue: "in", Window: window}))
			_, err := near.PublishBatch(b.Context(), "out", slices.Repeat([]queue.Message{{Body: kibibyte}}, b.N))
			must(b, err)
			b.ResetTimer()
			source, err := NewSource(b.Context(), near.Engine, SourceConfig{Queue: "out", URL: url, Action: "urn:put", Window: window})
			must(b, err)
			defer source.Close()
			far.take("in", b.N)
			b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "msg/s")
			b.ReportMetric(float64(near.sourceStatus("out").Counts["resends"]), "resends")
		})
	}
}

func heapAndStacks() float64 {
	var m runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&m)
	return float64(m.HeapInuse+m.StackInuse) / (1 << 20)
}

// BenchmarkIdleSequences reports what 10,000 open sequences add, each after one message.
func BenchmarkIdleSequences(b *testing.B) {
	for b.Loop() {
		n := newNode(b, "in")
		d := n.destination(DestinationConfig{Queue: "in", MaxSequences: 10_000})
		before := heapAndStacks()
		var creators sync.WaitGroup
		for range 100 {
			creators.Go(func() {
				for range 100 {
					newPartner(b, d).create().send(1, "ack 1 buffer 7")
				}
			})
		}
		creators.Wait()
		n.take("in", 10_000)
		b.ReportMetric(heapAndStacks()-before, "MiB")
	}
}

// BenchmarkShortSequences reports whether the last of 4,000 one-message sequences cost more than the first.
func BenchmarkShortSequences(b *testing.B) {
	for b.Loop() {
		n := newNode(b, "in")
		p := newPartner(b, n.destination(DestinationConfig{Queue: "in"}))
		thousand := func() (microseconds, mebibytes float64) {
			start := time.Now()
			for range 1000 {
				p.create().send(1, "ack 1 buffer 7")
				p.post(p.control(soap.Terminate))
				p.heard = nil
			}
			microseconds = float64(time.Since(start).Microseconds()) / 1000
			n.take("in", 1000)
			return microseconds, heapAndStacks()
		}
		first, before := thousand()
		thousand()
		thousand()
		last, after := thousand()
		b.ReportMetric(first, "µs/first")
		b.ReportMetric(last, "µs/last")
		b.ReportMetric(after-before, "MiB-grown")
	}
}
