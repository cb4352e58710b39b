package console_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/queuegraph/qengine/internal/daemon"
	"github.com/queuegraph/qengine/internal/workload"
)

// BenchmarkOpenConsole measures a durable daemon's throughput over three hops,
// in turn without a console, with a page's requests alone, as from a browser on
// another machine, and with the page in Chromium on this one. Each iteration is
// one such round, and it reports the medians.
func BenchmarkOpenConsole(b *testing.B) {
	for _, queues := range []int{5, 500} {
		b.Run(fmt.Sprint("queues=", queues), func(b *testing.B) {
			s := newSite(b, manyQueues(queues), func(o *daemon.Options) { o.Engine.InMemory, o.DataDir = false, b.TempDir() })
			load := workload.Workload{Name: "console", Count: 2_000_000, BodyBytes: 128, Hops: 3}
			measure := func() float64 {
				result, err := workload.Run(b.Context(), s.Client, load, new(atomic.Int64))
				must(b, err)
				return result.Rate()
			}
			page := newTab(b, 1440, 900)
			var closed, remote, local []float64
			for b.Loop() {
				page.do(chromedp.Navigate("about:blank"))
				closed = append(closed, measure())
				stop := s.watch()
				remote = append(remote, measure())
				stop()
				page.do(chromedp.Navigate(s.url + "/#queue=team000.step0"))
				page.await(`all("#depth-chart .curve").length`)
				local = append(local, measure())
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(median(closed), "closed-msgs/s")
			for name, rates := range map[string][]float64{"remote": remote, "local": local} {
				b.ReportMetric(median(rates), name+"-msgs/s")
				b.ReportMetric(100*(1-median(rates)/median(closed)), name+"-%cost")
			}
		})
	}
}

// A pulse is what a page keeps from one refresh for the next.
type pulse struct {
	RefreshMS int `json:"refresh_ms"`
	Shape     string
}

const refreshPath = "/v1/console?queue=team000.step0"

func (s *site) refresh(p *pulse) {
	drawn := p.Shape
	_, _, view := s.get(refreshPath, "")
	must(s.t, json.Unmarshal([]byte(view), p))
	if p.Shape != drawn {
		s.get("/v1/console/drawing", "")
	}
}

// watch makes an open page's requests until it is stopped.
func (s *site) watch() (stop func()) {
	var watching sync.WaitGroup
	stopped := make(chan struct{})
	watching.Go(func() {
		for p := new(pulse); ; {
			s.refresh(p)
			select {
			case <-stopped:
				return
			case <-time.After(time.Duration(p.RefreshMS) * time.Millisecond):
			}
		}
	})
	return func() { close(stopped); watching.Wait() }
}

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

// BenchmarkLooking measures one refresh of the console, a drawing whose parts are known, and one scrape, with 500 queues.
func BenchmarkLooking(b *testing.B) {
	s := newSite(b, manyQueues(500))
	s.refresh(new(pulse))
	for _, look := range [][2]string{{"refresh", refreshPath}, {"drawing", "/v1/console/drawing"}, {"scrape", "/metrics"}} {
		b.Run(look[0], func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				if status, _, body := s.get(look[1], ""); status != http.StatusOK {
					b.Fatal(body)
				}
			}
		})
	}
}
