package console_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/queuegraph/qengine/internal/daemon"
	"github.com/queuegraph/qengine/internal/workload"
)

// BenchmarkOpenConsole measures a durable daemon's throughput over three hops,
// in turn without a console and with one open in Chromium, which shares the
// machine. It reports the medians. Each iteration is one such pair.
func BenchmarkOpenConsole(b *testing.B) {
	for _, queues := range []int{5, 500} {
		b.Run(fmt.Sprint("queues=", queues), func(b *testing.B) {
			s := newSite(b, manyQueues(queues), func(o *daemon.Options) { o.Engine.InMemory, o.DataDir = false, b.TempDir() })
			load := workload.Workload{Name: "console", Count: 2_000_000, BodyBytes: 128, Hops: 3}
			measure := func() float64 {
				result, err := workload.Run(b.Context(), s.Client, load, nil)
				must(b, err)
				return result.Rate()
			}
			page := newTab(b, 1440, 900)
			var closed, open []float64
			for b.Loop() {
				page.do(chromedp.Navigate("about:blank"))
				closed = append(closed, measure())
				page.do(chromedp.Navigate(s.url + "/#queue=team000.step0"))
				page.await(`all("#depth-chart .curve").length`)
				open = append(open, measure())
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(median(closed), "closed-msgs/s")
			b.ReportMetric(median(open), "open-msgs/s")
			b.ReportMetric(100*(1-median(open)/median(closed)), "%cost")
		})
	}
}

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

// BenchmarkLooking measures one refresh of the console, and one scrape, with 500 queues.
func BenchmarkLooking(b *testing.B) {
	s := newSite(b, manyQueues(500))
	var first struct{ Drawing struct{ Key string } }
	_, _, view := s.get("/v1/console", "")
	must(b, json.Unmarshal([]byte(view), &first))
	for _, look := range [][2]string{{"refresh", "/v1/console?queue=team000.step0&drawing=" + first.Drawing.Key}, {"scrape", "/metrics"}} {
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
