package cluster_test

import (
	"archive/zip"
	"bytes"
	"errors"
	"flag"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/engine"
	"github.com/queuegraph/qengine/internal/cluster"
	"github.com/queuegraph/qengine/internal/cluster/clustertest"
)

var record = flag.Bool("record", false, "store a node's folder of this build's format in testdata, if there is none")

const storedNode = "testdata/node-v1.zip"

// recordNode leaves one message in the snapshot, and the other in the log.
func recordNode(t *testing.T) {
	c := clustertest.New(t)
	singleEngine(t, c.Nodes[0].Dir, "in the snapshot")
	c.StartAll()
	c.Run("pub", "jobs", "in the log")
	leader := c.Leader()
	leader.Kill()
	must(t, os.RemoveAll(filepath.Join(leader.Dir, "raft-state"))) // every start builds it anew
	var archive bytes.Buffer
	w := zip.NewWriter(&archive)
	must(t, errors.Join(w.AddFS(os.DirFS(leader.Dir)), w.Close(), os.MkdirAll("testdata", 0o755)))
	must(t, os.WriteFile(storedNode, archive.Bytes(), 0o644))
}

func TestTheFolderOfAVersion1NodeCanBeDrained(t *testing.T) {
	if _, err := os.Stat(storedNode); err != nil && *record {
		recordNode(t)
	}
	archive, err := zip.OpenReader(storedNode)
	must(t, err)
	defer archive.Close()
	node, single := t.TempDir(), filepath.Join(t.TempDir(), "single")
	must(t, os.CopyFS(node, archive))
	_, err = cluster.Salvage(node, single, nil)
	must(t, err)

	e, err := engine.Open(single, engine.Options{})
	must(t, err)
	defer e.Close()
	consumer, err := e.Consume(t.Context(), "jobs", edge.ConsumerConfig{})
	must(t, err)
	audit, err := e.Audit(t.Context())
	must(t, err)
	var got []string
	for range audit.Totals.Held {
		d, err := consumer.Next(t.Context())
		must(t, err)
		must(t, d.ConfirmAck(t.Context()))
		got = append(got, string(d.Body))
	}
	if !audit.Balanced || !slices.Equal(got, []string{"in the snapshot", "in the log"}) {
		t.Fatalf("got %q, and the books %+v", got, audit)
	}
}
