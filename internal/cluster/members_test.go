package cluster_test

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/queuegraph/qengine/engine"
	"github.com/queuegraph/qengine/internal/cluster"
	"github.com/queuegraph/qengine/internal/cluster/clustertest"
	"github.com/queuegraph/qengine/queue"
)

// fingerprint changes when anything under dir does.
func fingerprint(t *testing.T, dir string) string {
	t.Helper()
	var all strings.Builder
	must(t, filepath.WalkDir(dir, func(path string, e fs.DirEntry, err error) error {
		info, statErr := os.Stat(path)
		if err = errors.Join(err, statErr); err != nil {
			return err
		}
		var data []byte
		if !e.IsDir() {
			data, err = os.ReadFile(path)
		}
		fmt.Fprintf(&all, "%s %s %x\n", path, info.ModTime(), sha256.Sum256(data))
		return err
	}))
	return all.String()
}

// refused starts a node that must end with the reason, and leave its folder as it was.
func refused(t *testing.T, n *clustertest.Node, reason ...string) {
	t.Helper()
	before := fingerprint(t, n.Dir)
	n.Start()
	status, said := n.AwaitExit()
	contains(t, said, reason...)
	if after := fingerprint(t, n.Dir); status != 1 || after != before {
		t.Fatalf("the node ended with status %d, and its folder went from\n%sto\n%s", status, before, after)
	}
}

func fails(t *testing.T, c *clustertest.Cluster, reason string, args ...string) {
	t.Helper()
	said, err := c.Command(args...).CombinedOutput()
	if err == nil {
		t.Fatalf("qengine %v succeeded: %s", args, said)
	}
	contains(t, string(said), reason)
}

// handOver tries again, since an election on a busy machine can get in the way.
func handOver(t *testing.T, c *clustertest.Cluster, to *clustertest.Node) {
	t.Helper()
	clustertest.Await(t, "node "+to.Name+" to take the lead", func() error {
		if said, err := c.Command("cluster", "handover", to.Name).CombinedOutput(); err != nil || !strings.Contains(string(said), "Node "+to.Name+" is the leader") {
			return fmt.Errorf("%w: %s", err, said)
		}
		return nil
	})
}

func awaitProblem(t *testing.T, n *clustertest.Node, problem string) {
	t.Helper()
	clustertest.Await(t, "/readyz of node "+n.Name+" to say "+problem, func() error {
		if _, answer := n.Call(http.MethodGet, "/readyz", ""); !strings.Contains(answer, problem) {
			return errors.New(answer)
		}
		return nil
	})
}

func read(t *testing.T, path ...string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(path...))
	must(t, err)
	return string(text)
}

func singleEngine(t *testing.T, dir string, bodies ...string) {
	t.Helper()
	e, err := engine.Open(dir, engine.Options{})
	must(t, err)
	must(t, e.DeclareQueue(t.Context(), "jobs", queue.Config{}))
	for _, body := range bodies {
		_, err := e.Publish(t.Context(), "jobs", queue.Message{Body: []byte(body)})
		must(t, err)
	}
	must(t, e.Close())
}

func names(s cluster.Status) (all []string) {
	for _, m := range s.Nodes {
		all = append(all, m.Name+" "+string(m.Role))
	}
	return all
}

func TestASingleEngineSeedsAClusterThatGrowsShrinksAndIsSalvaged(t *testing.T) {
	t.Parallel()
	c := clustertest.New(t)
	seed := c.Nodes[1]
	singleEngine(t, seed.Dir, "one", strings.Repeat("big", 100_000))
	must(t, os.WriteFile(filepath.Join(seed.Dir, "qengine.log"), []byte("mine"), 0o600))
	c.StartAll()
	c.Run("pub", "jobs", "two")
	if _, err := os.Stat(filepath.Join(seed.Dir, "qengine.log")); err != nil {
		t.Fatalf("seeding removed the user's own file: %v", err)
	}

	d := c.Add("d")
	fails(t, c, "no node answers at "+d.Address, "cluster", "add", d.Address)
	d.Start()
	awaitProblem(t, d, "qengine cluster add "+d.Address)
	c.Run("cluster", "add", d.Address, "--server", seed.URL)
	c.Leader()
	handOver(t, c, seed)
	fails(t, c, "its nodes are", "cluster", "remove", "nobody")
	contains(t, c.Run("cluster", "remove", seed.Name, "--server", d.URL), "Removed node b")
	_, said := seed.AwaitExit()
	contains(t, said, "was removed from its cluster")
	refused(t, seed, "was removed from its cluster")
	c.Nodes = c.Others(seed)
	handOver(t, c, d)
	if got := names(decode[cluster.Status](t, c.Run("cluster", "--json"))); !slices.Equal(got, []string{"a follower", "c follower", "d leader"}) {
		t.Fatalf("the cluster is %v", got)
	}

	// A member may start with the list that it had, or with the one of today.
	a, other := c.Nodes[0], c.Nodes[1]
	for _, peers := range [][]string{a.Peers, c.Addresses()} {
		a.Kill()
		a.Peers = peers
		c.StartAll()
	}
	c.Run("pub", "jobs", "three")
	a.Kill()
	fails(t, c, "which is no majority", "cluster", "remove", other.Name)
	fails(t, c, "cannot lead", "cluster", "handover", a.Name)
	c.Run("pub", "jobs", "four")
	backup, restored := filepath.Join(t.TempDir(), "backup"), filepath.Join(t.TempDir(), "restored")
	c.Run("backup", backup, "--server", other.URL)
	c.Run("restore", backup, "--data", restored)
	salvaged := filepath.Join(t.TempDir(), "salvaged")
	fails(t, c, "in use", "cluster", "salvage", other.Dir, salvaged)

	d.Kill()
	other.Kill()
	contains(t, c.Run("cluster", "salvage", other.Dir, salvaged), "holds the data of node c")
	for _, dir := range []string{salvaged, restored} {
		if got, want := waiting(t, dir), []string{"one", "bigbi", "two", "three", "four"}; !slices.Equal(got, want) {
			t.Errorf("%s holds %v, want %v", dir, got, want)
		}
	}
}

// waiting returns how the messages of a single engine's queue begin.
func waiting(t *testing.T, dir string) (got []string) {
	t.Helper()
	e, err := engine.Open(dir, engine.Options{})
	must(t, err)
	defer e.Close()
	page, err := e.Peek(t.Context(), "jobs", queue.PeekOptions{})
	must(t, err)
	for _, m := range page.Entries {
		got = append(got, fmt.Sprintf("%.5s", m.Body))
	}
	return got
}

func TestANodeThatDoesNotBelongIsRefusedAndItsFolderLeftUntouched(t *testing.T) {
	t.Parallel()
	ours, theirs := clustertest.New(t), clustertest.New(t)
	for _, n := range slices.Concat(ours.Nodes, theirs.Nodes) {
		n.Start()
	}
	theirs.AwaitReady(theirs.Nodes...)
	for _, n := range theirs.Nodes {
		n.Kill()
	}
	ours.AwaitReady(ours.Nodes...)
	n := ours.Nodes[2]
	n.Kill()
	own, peers := n.Dir, n.Peers

	n.Dir = theirs.Nodes[2].Dir
	refused(t, n, "is from another cluster")
	n.Dir = theirs.Nodes[0].Dir
	refused(t, n, "belongs to node a")
	n.Dir = t.TempDir()
	singleEngine(t, n.Dir, "mine")
	refused(t, n, "holds a single engine's data")
	for _, n.Dir = range []string{own, t.TempDir()} {
		n.Peers = []string{peers[0], theirs.Nodes[1].Address, peers[2]}
		refused(t, n, "is not the peer list", peers[1])
	}
	n.Peers = peers[:2]
	refused(t, n, "none of --peers")
	n.Peers, n.Args = peers, []string{"--name", "other"}
	refused(t, n, "start all nodes alike")

	before := fingerprint(t, own)
	fails(t, ours, "belongs to a node of a cluster", "serve", "--data", own, "--listen", "127.0.0.1:0", "--http", "127.0.0.1:0")
	if fingerprint(t, own) != before {
		t.Fatal("a single engine has changed a node's folder")
	}
	n.Dir, n.Args = own, nil
	ours.StartAll()

	n.Kill()
	manifests, _ := filepath.Glob(filepath.Join(own, "raft-log", "MANIFEST-*"))
	damaged := []byte(read(t, slices.Max(manifests)))
	damaged[len(damaged)/2] ^= 1
	must(t, os.WriteFile(slices.Max(manifests), damaged, 0o600))
	n.Start()
	_, said := n.AwaitExit()
	if contains(t, said, "corrupt", "on an empty folder"); strings.Contains(said, "delete") {
		t.Fatalf("a node must not go on with a part of its log: %s", said)
	}
}
