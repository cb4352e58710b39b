package cluster_test

import (
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/queuegraph/qengine/internal/cluster"
	"github.com/queuegraph/qengine/internal/cluster/clustertest"
	"github.com/queuegraph/qengine/internal/testenv"
)

func TestNodesNeedCertificatesOfOneAuthority(t *testing.T) {
	t.Parallel()
	ours, theirs := clustertest.TLSArgs(t), clustertest.TLSArgs(t)
	c := clustertest.New(t, ours...)
	a, foreign, plain := c.Nodes[0], c.Nodes[1], c.Nodes[2]

	foreign.Args = slices.Concat(ours[:2], theirs[2:])
	refused(t, foreign, "must be signed by --cluster-ca")

	// It trusts our authority too, so only our check of its certificate keeps it out.
	foreign.Args = slices.Concat([]string{"--cluster-ca", graphFile(t, read(t, ours[1])+read(t, theirs[1]))}, theirs[2:])
	plain.Args = nil
	for _, n := range c.Nodes {
		n.Start()
	}
	for n, reason := range map[*clustertest.Node]string{
		a:       foreign.Address + " (tls: failed to verify certificate",
		foreign: a.Address + " (remote error: tls: ",
		plain:   a.Address + " (the node there refuses: it uses mutual TLS",
	} {
		awaitProblem(t, n, reason)
		if cluster.IsNodeFolder(n.Dir) {
			t.Errorf("node %s has enlisted", n.Name)
		}
	}
}

func TestAProgramThatEmbedsTheEngineLinksNoRaft(t *testing.T) {
	list := exec.Command("go", "list", "-deps", "./engine", "./client")
	list.Dir = testenv.Root(t)
	packages, err := list.Output()
	must(t, err)
	if contains(t, string(packages), "cockroachdb/pebble"); strings.Contains(string(packages), "hashicorp") {
		t.Fatalf("it links:\n%s", packages)
	}
}
