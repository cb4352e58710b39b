//go:build unix

package cluster_test

import (
	"flag"
	"math/rand/v2"
	"net/http"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/queuegraph/qengine/internal/cluster/clustertest"
)

var (
	extraFaults = flag.Int("faults", 0, "after one fault of each kind, so many more in random order")
	faultSeed   = flag.Uint64("seed", 1, "of that order")
)

type fault struct {
	name    string
	inflict func(t *testing.T, c *clustertest.Cluster, l *load)
}

var faults = []fault{
	{"kill the leader", func(_ *testing.T, c *clustertest.Cluster, l *load) {
		c.Leader().Kill()
		l.awaitProgress(5)
	}},
	{"kill a follower", func(_ *testing.T, c *clustertest.Cluster, l *load) {
		c.Others(c.Leader())[0].Kill()
		l.awaitProgress(5)
	}},
	{"pause the leader", func(_ *testing.T, c *clustertest.Cluster, l *load) {
		leader := c.Leader()
		leader.Signal(syscall.SIGSTOP)
		l.awaitProgress(3)
		leader.Signal(syscall.SIGCONT)
	}},
	{"partition the leader", func(t *testing.T, c *clustertest.Cluster, l *load) {
		leader := c.Leader()
		c.Isolate(leader)
		// It has not noticed yet, and must confirm neither a write nor a read.
		read := make(chan int)
		go func() { status, _ := leader.Call(http.MethodGet, "/v1/stats", ""); read <- status }()
		written, answer := leader.Call(http.MethodPost, "/v1/queues/in/messages", "never stored")
		if status := <-read; written != http.StatusServiceUnavailable || status != http.StatusServiceUnavailable {
			t.Fatalf("a leader that is cut off answered a read with %d, and a publish with %d %s", status, written, answer)
		}
		l.awaitProgress(5)
		if status, answer := leader.Call(http.MethodGet, "/readyz", ""); status != http.StatusServiceUnavailable || !strings.Contains(answer, "majority") {
			t.Fatalf("/readyz of a node that is cut off: %d %s", status, answer)
		}
		c.Heal()
	}},
	{"restart all three", func(_ *testing.T, c *clustertest.Cluster, _ *load) {
		for _, n := range c.Nodes {
			n.Signal(syscall.SIGKILL)
		}
		for _, n := range c.Nodes {
			n.Kill()
		}
	}},
	{"replace the leader with an empty node, and make that lead", func(t *testing.T, c *clustertest.Cluster, l *load) {
		n := c.Leader()
		n.Kill()
		n.Dir = t.TempDir()
		n.Start()
		n.AwaitOutput("catching up from the leader's snapshot")
		c.Leader()
		handOver(t, c, n)
		l.awaitProgress(5)
	}},
	{"stop the leader in good order", func(t *testing.T, c *clustertest.Cluster, l *load) {
		n := c.Leader()
		n.Signal(syscall.SIGTERM)
		if status, said := n.AwaitExit(); status != 0 {
			t.Fatalf("after SIGTERM the leader ended with status %d:\n%s", status, said)
		}
		l.awaitProgress(5)
	}},
}

func TestNoFaultLosesRepeatsOrReordersAMessage(t *testing.T) {
	t.Parallel()
	c := clustertest.Start(t, "-c", graphFile(t, loadGraph), "--cluster-log", "128KiB")
	l := startLoad(t, c)
	l.awaitProgress(10)
	all, random := faults, rand.New(rand.NewPCG(*faultSeed, 0))
	for range *extraFaults {
		all = append(all[:len(all):len(all)], faults[random.IntN(len(faults))])
	}
	for _, f := range all {
		began := time.Now()
		t.Logf("%s %s", began.Format(time.TimeOnly), f.name)
		f.inflict(t, c, l)
		c.StartAll()
		l.awaitProgress(10)
		t.Logf("healed after %s", time.Since(began).Round(time.Millisecond))
	}
	l.finish()
	for _, n := range c.Nodes {
		if s := n.Status(); s.FirstEntry == 1 || s.FirstEntry == 2 || s.LastEntry < 300 {
			t.Errorf("the log of node %s was never truncated: it has entries %d to %d", n.Name, s.FirstEntry, s.LastEntry)
		}
	}
}
