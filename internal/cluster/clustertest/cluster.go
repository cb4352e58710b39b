// Package clustertest runs the nodes of a cluster as real processes, which
// reach each other through proxies on loopback.
package clustertest

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/queuegraph/qengine/internal/cluster"
	"github.com/queuegraph/qengine/internal/testbin"
)

// Patience is long enough for a machine that is busy with other tests.
const Patience = 90 * time.Second

// A Cluster is a set of nodes, which are killed when the test ends.
type Cluster struct {
	Nodes []*Node
	// Token is sent with every call, if it is set.
	Token string

	t       testing.TB
	binary  string
	network *network
}

// New lays out three nodes that take args, and starts none.
func New(t testing.TB, args ...string) *Cluster {
	t.Helper()
	c := &Cluster{t: t, binary: testbin.Path(t), network: &network{}}
	for _, name := range []string{"a", "b", "c"} {
		c.Add(name, args...)
	}
	for _, n := range c.Nodes {
		n.Peers = c.Addresses()
	}
	return c
}

// Start is New, and returns once every node is ready.
func Start(t testing.TB, args ...string) *Cluster {
	t.Helper()
	c := New(t, args...)
	c.StartAll()
	return c
}

// StartAll starts the nodes that are not running, and waits until all are ready.
func (c *Cluster) StartAll() {
	c.t.Helper()
	for _, n := range c.Nodes {
		if !n.Running() {
			n.Start()
		}
	}
	c.AwaitReady(c.Nodes...)
}

// Add lays out one more node, whose peers are the nodes so far and itself.
func (c *Cluster) Add(name string, args ...string) *Node {
	n := &Node{Name: name, Dir: c.t.TempDir(), Args: args, Listen: FreeAddress(c.t), nats: FreeAddress(c.t), http: FreeAddress(c.t), c: c}
	n.URL, n.HTTP, n.Address = "nats://"+n.nats, "http://"+n.http, c.network.proxy(c.t, n)
	c.Nodes = append(c.Nodes, n)
	n.Peers = c.Addresses()
	c.t.Cleanup(func() {
		if n.Kill(); strings.Contains(n.Output(), "DATA RACE") || strings.Contains(n.Output(), "\ngoroutine ") { // GOFLAGS=-race reaches the nodes
			c.t.Errorf("node %s had a race or a panic", n.Name)
		}
		if c.t.Failed() {
			c.t.Logf("node %s said:\n%s", n.Name, n.Output())
		}
	})
	return n
}

// Addresses returns the nodes' peer addresses.
func (c *Cluster) Addresses() (all []string) {
	for _, n := range c.Nodes {
		all = append(all, n.Address)
	}
	return all
}

// Others returns the nodes but one.
func (c *Cluster) Others(but *Node) []*Node {
	return slices.DeleteFunc(slices.Clone(c.Nodes), func(n *Node) bool { return n == but })
}

// URLs returns where a client finds the nodes.
func (c *Cluster) URLs() string {
	var all []string
	for _, n := range c.Nodes {
		all = append(all, n.URL)
	}
	return strings.Join(all, ",")
}

// Await polls until check returns nil.
func Await(t testing.TB, what string, check func() error) {
	t.Helper()
	deadline := time.Now().Add(Patience)
	for poll := time.Tick(20 * time.Millisecond); ; <-poll {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("waited %s for %s: %v", Patience, what, err)
		}
	}
}

// AwaitReady waits until /readyz says yes on each of the nodes.
func (c *Cluster) AwaitReady(nodes ...*Node) {
	c.t.Helper()
	for _, n := range nodes {
		Await(c.t, "node "+n.Name+" to be ready", func() error {
			if !n.Running() {
				c.t.Fatalf("node %s has ended", n.Name)
			}
			if status, body := n.Call(http.MethodGet, "/readyz", ""); status != http.StatusOK {
				return fmt.Errorf("%d %s", status, body)
			}
			return nil
		})
	}
}

// Leader waits until one of the nodes leads and the others among them follow it with a vote. Without nodes it means all.
func (c *Cluster) Leader(among ...*Node) (leader *Node) {
	c.t.Helper()
	if len(among) == 0 {
		among = c.Nodes
	}
	Await(c.t, "a leader with its followers", func() error {
		leader = nil
		var seen []cluster.Status
		for _, n := range among {
			s := n.Status()
			if seen = append(seen, s); s.Problem != "" || s.Leader != seen[0].Leader {
				return fmt.Errorf("%+v", seen)
			}
			for _, m := range s.Nodes {
				if m.Role != cluster.RoleLeader && m.Role != cluster.RoleFollower && slices.ContainsFunc(among, func(n *Node) bool { return n.Name == m.Name }) {
					return fmt.Errorf("%+v", s)
				}
			}
			if s.Leader == n.Name {
				leader = n
			}
		}
		if leader == nil {
			return fmt.Errorf("%+v", seen)
		}
		return nil
	})
	return leader
}

// Command returns a qengine command that talks to the cluster, not yet started.
func (c *Cluster) Command(args ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(context.Background(), Patience)
	c.t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, c.binary, args...)
	cmd.Env = append(os.Environ(), "QENGINE_URL="+c.URLs(), "QENGINE_TOKEN="+c.Token)
	return cmd
}

// Run runs a command to its end and returns its standard output. It fails the test if the command fails.
func (c *Cluster) Run(args ...string) string {
	c.t.Helper()
	var stderr bytes.Buffer
	cmd := c.Command(args...)
	cmd.Stderr = &stderr
	stdout, err := cmd.Output()
	if err != nil {
		c.t.Fatalf("qengine %s: %v\n%s%s", strings.Join(args, " "), err, stdout, &stderr)
	}
	return string(stdout)
}

// Status returns the cluster as the node sees it, or just a Problem.
func (n *Node) Status() (s cluster.Status) {
	if status, body := n.Call(http.MethodGet, "/v1/cluster", ""); status != http.StatusOK || json.Unmarshal([]byte(body), &s) != nil {
		s.Problem = fmt.Sprintf("node %s: %d %s", n.Name, status, body)
	}
	return s
}

var given sync.Map

// FreeAddress returns a port below those that the system hands out, so that it is still free when a node starts again.
func FreeAddress(t testing.TB) string {
	t.Helper()
	for range 100 {
		address := fmt.Sprintf("127.0.0.1:%d", 12_000+rand.IntN(20_000))
		if _, taken := given.LoadOrStore(address, true); taken {
			continue
		}
		if l, err := net.Listen("tcp", address); err == nil && l.Close() == nil {
			return address
		}
	}
	t.Fatal("there is no free port")
	return ""
}
