package render

import (
	"encoding/json"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"pgregory.net/rapid"

	"github.com/queuegraph/qengine/credit"
	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

func same(t *testing.T, got, want string) {
	t.Helper()
	if want = strings.TrimPrefix(want, "\n"); got != want {
		t.Errorf("got\n%s\nwant\n%s", got, want)
	}
}

func TestEscapes(t *testing.T) {
	const text = "a\x1b[2J\r\n\t\x7f\u009b\u202e\u2028\xff\ufffd é 注文 \\"
	same(t, Line(text), `a\x1b[2J\r\n\t\x7f\u009b\u202e\u2028\xff`+"\ufffd é 注文 \\")
	same(t, Text(text), `a\x1b[2J\r`+"\n\t"+`\x7f\u009b\u202e\u2028\xff`+"\ufffd é 注文 \\")
}

func TestNoTextCanDriveATerminal(t *testing.T) {
	pieces := rapid.SampledFrom([]string{"\x1b", "[", "\x9b", "\xc2", "\u009d", "\u2066", "\r", "\n", "\x00", "\x7f", "\"", `\`, "é", "a"})
	rapid.Check(t, func(t *rapid.T) {
		text := strings.Join(rapid.SliceOf(pieces).Draw(t, "pieces"), "")
		encoded, err := JSON(text, false)
		var decoded string
		if err != nil || json.Unmarshal(encoded, &decoded) != nil || utf8.ValidString(text) && decoded != text {
			t.Fatalf("JSON made %q of it, %v", encoded, err)
		}
		stats := busyEngine()
		stats.Selectors["ship"].Consumer.Status = graph.EdgeStatus{Kind: text, Peer: text, Trouble: text, Details: map[string]string{text: text}}
		stats.Selectors[text] = graph.SelectorStats{From: "orders", Target: "packing", Filter: text, FilterError: text, FilterErrors: 1}
		why, _ := stats.Why("orders")
		entry := &queue.Entry{Message: queue.Message{ID: text, Headers: queue.Headers{text: {text}}, Body: []byte(text)}}
		picture := Live(stats)
		outputs := []string{string(encoded), Stats(stats), Selector(stats, "ship"), Explanation(why, 20), Entry(entry, stats.Time, false), picture.Text(), picture.DOT(), picture.Mermaid()}
		for _, row := range Top(nil, stats, false, 40) {
			outputs = append(outputs, row.Text)
		}
		for _, output := range outputs {
			if !utf8.ValidString(output) || strings.ContainsAny(output, "\x1b\u009b\u009d\u2066\r\x00\x7f") {
				t.Fatalf("unsafe: %q", output)
			}
		}
	})
}

func TestTableAlignsByColumnsOfTheScreen(t *testing.T) {
	table := NewTable("NAME", ">N", "NOTE")
	table.Add("注文", "1,000", "")
	table.Add("a\nb", "7", "x")
	same(t, table.String(), `
NAME      N  NOTE
注文  1,000
a\nb      7  x
`)
}

func busyEngine() *graph.Stats {
	settings := queue.Config{Limit: 100}.WithDefaults()
	sequence := graph.ProducerStats{Queue: "orders", Attached: true, Account: credit.Account{Window: 8, Outstanding: 8}, Status: graph.EdgeStatus{Kind: "wsrm"}}
	return &graph.Stats{
		Time: time.Unix(1000, 0), Totals: credit.Totals{Accepted: 50, Held: 50},
		Queues: map[string]queue.Stats{
			"orders":  {Config: settings, Waiting: 48, Ready: 48, Outstanding: 2, Oldest: time.Unix(900, 0), Counters: queue.Counters{Arrived: 50}},
			"packing": {Config: settings, Waiting: 2, Ready: 2},
		},
		Selectors: map[string]graph.SelectorStats{
			"pack": {From: "orders", Target: "packing", Operation: selector.Move, Account: credit.Account{Window: 2, Outstanding: 2}},
			"ship": {From: "packing", Operation: selector.Move, Consumer: &graph.ConsumerStats{
				Attached: true, Status: graph.EdgeStatus{Kind: "wsrm", Peer: "http://127.0.0.1/ship", Trouble: "it is down"},
			}},
		},
		Producers: map[string]graph.ProducerStats{"seq1": sequence, "seq2": sequence},
	}
}

func TestLivePictureShowsEachEdgeOnceAndMarksThePath(t *testing.T) {
	stats := busyEngine()
	p := Live(stats)
	p.Mark(stats.Bottlenecks())
	p.AddPeers([]Peer{
		{Kind: "wsrm", Name: "/rm/orders", Queue: "orders", Inbound: true},
		{Kind: "nats", Name: "shop.>", Queue: "orders", Inbound: true},
		{Kind: "wsrm", Name: "http://127.0.0.1/ship", Queue: "packing"},
	})
	same(t, p.Text(), `
orders  (48 waiting, 2 outstanding)
  <-  WS-RM /rm/orders  2 producers, 16/16 outstanding
  <-  NATS shop.>
  ->  packing           pack: move, 2/2 outstanding
packing  (2 waiting)  << bottleneck
  ->  WS-RM http://127.0.0.1/ship  ship: move, 0/0 outstanding, it is down
`)
	var marked []string
	for _, link := range p.Links {
		if link.Marked {
			marked = append(marked, link.Selector)
		}
	}
	same(t, strings.Join(marked, " "), "pack ship")
}

func TestTopShowsRatesSinceTheEarlierStats(t *testing.T) {
	earlier, now := busyEngine(), busyEngine()
	earlier.Time, earlier.Totals.Accepted, earlier.Queues = now.Time.Add(-2*time.Second), 10, map[string]queue.Stats{"orders": {Counters: queue.Counters{Arrived: 10}}}
	var frame strings.Builder
	for _, row := range Top(earlier, now, false, 70) {
		frame.WriteString(row.Text + when(row.Style == Alarm, " (alarm)") + "\n")
	}
	same(t, frame.String(), `
held 50   in 20/s   processed 0/s   discarded 0/s   commits 0/s
! orders -> packing: packing's consumer ship (WS-RM to (alarm)
  http://127.0.0.1/ship) is held up: it is down. (alarm)

QUEUE    WAITING  OUTSTANDING  IN/S  OUT/S  OLDEST  USED  NOTES
orders        48            2    20      0   1m40s   50%
packing        2            0     0      0       -    2% (alarm)

SELECTOR  FROM     TO                           OUTSTANDING  DONE/S  NOTES
pack      orders   packing                              2/2       0
ship      packing  WS-RM http://127.0.0.1/ship          0/0       0  it is down (alarm)
`)
}

func TestSettingsReadBackToTheSameConfig(t *testing.T) {
	for _, size := range []int64{1, 1 << 20, 1<<20 + 1, 1_000_000_000} {
		want, got := queue.Config{LimitBytes: size, Limit: 1 << 60, Topic: true, MaxAttempts: queue.Off, Backoff: queue.Off, TTL: 36 * time.Hour}, queue.Config{}
		for _, s := range Settings(want) {
			if err := got.Set(s.Key, s.Value); err != nil {
				t.Fatal(err)
			}
		}
		if got != want {
			t.Errorf("got %+v, want %+v", got, want)
		}
	}
}
