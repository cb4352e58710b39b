package console_test

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/queuegraph/qengine/internal/console"
	"github.com/queuegraph/qengine/queue"
)

// slowToDraw returns the URL of a proxy that answers a request for a drawing
// only when it is sent a change to make to it, or nil to fail.
func (s *site) slowToDraw() (string, chan<- func(*console.Drawing)) {
	target, err := url.Parse(s.url)
	must(s.t, err)
	changes, mux := make(chan func(*console.Drawing), 1), http.NewServeMux()
	mux.Handle("/", httputil.NewSingleHostReverseProxy(target))
	mux.HandleFunc("/v1/console/drawing", func(w http.ResponseWriter, r *http.Request) {
		select {
		case change := <-changes:
			var d console.Drawing
			if _, _, body := s.get(r.RequestURI, ""); change == nil || json.Unmarshal([]byte(body), &d) != nil {
				w.WriteHeader(http.StatusBadGateway)
				return
			}
			change(&d)
			w.Header().Set("Content-Type", "application/json")
			_ = json.NewEncoder(w).Encode(d)
		case <-r.Context().Done():
		}
	})
	proxy := httptest.NewServer(mux)
	s.t.Cleanup(proxy.Close)
	return proxy.URL, changes
}

func TestFiguresGoOnWhileTheDrawingIsBehind(t *testing.T) {
	s := newSite(t, shop)
	address, answer := s.slowToDraw()
	b := newTab(t, 1440, 900)
	b.expect("502")
	b.do(chromedp.Navigate(address))
	b.sees("#graph-note", "Laying out")
	s.publish("orders", 5, queue.Message{})
	b.sees("#overview", "packing has no consumer")

	answer <- nil
	b.sees("#graph-note", "could not be drawn")
	answer <- func(d *console.Drawing) { d.RestMS, d.Trouble = time.Hour.Milliseconds(), "it took too long" }
	b.sees("#graph-note", "in a grid: it took too long")
	b.sees(link("pack"), "5 of 8")

	// The page rests, although an answer is ready.
	answer <- func(*console.Drawing) {}
	must(t, s.DeleteSelector(t.Context(), "tap"))
	b.sees("#graph-note", "The graph has changed")
	s.publish("orders", 2, queue.Message{})
	b.sees(link("pack"), "7 of 8")
	b.await(`$(%q)`, link("tap")+".gone")

	b.click(node("orders"))
	b.await(`!$(%q) && !seen($("#graph-note"))`, link("tap"))
}
