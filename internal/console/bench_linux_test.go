package console_test

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/queuegraph/qengine/client"
)

// BenchmarkChangingGraph measures the daemon's CPU while a page shows 500 queues
// that are all connected, and a consumer moves to another at each iteration, once
// a second. Every drawing is then a whole new layout. The browser's CPU is not counted.
func BenchmarkChangingGraph(b *testing.B) {
	const queues, selectors = 500, 750
	random := rand.New(rand.NewPCG(1, 0))
	var file strings.Builder
	file.WriteString("queues:\n")
	for i := range queues {
		fmt.Fprintf(&file, "  q%d:\n", i)
	}
	file.WriteString("selectors:\n")
	for i := range selectors {
		to := 1 + i%(queues-1)
		fmt.Fprintf(&file, "  - {name: s%d, from: q%d, move: q%d}\n", i, random.IntN(to), to)
	}
	s := newSite(b, file.String())
	page := s.open("")
	page.await(`all(".node.queue").length > %d`, queues)

	cpu := func() time.Duration {
		var used syscall.Rusage
		must(b, syscall.Getrusage(syscall.RUSAGE_SELF, &used))
		return time.Duration(used.Utime.Nano() + used.Stime.Nano())
	}
	before, seconds := cpu(), time.Tick(time.Second)
	for b.Loop() {
		c, err := s.Consume(b.Context(), fmt.Sprint("q", random.IntN(queues)), client.ConsumerConfig{})
		must(b, err)
		<-seconds
		must(b, c.Close())
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(100*(cpu()-before).Seconds()/b.Elapsed().Seconds(), "%core")
}
