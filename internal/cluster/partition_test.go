package cluster_test

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/nats-io/nats-server/v2/server"

	"github.com/queuegraph/qengine/internal/cluster/clustertest"
	"github.com/queuegraph/qengine/internal/testbin"
	"github.com/queuegraph/qengine/internal/testenv"
)

// The example of docs/cluster.md: NATS partitions one subject over two engines. One is a cluster, which loses its leader.
func TestTwoEnginesShareASubject(t *testing.T) {
	t.Parallel()
	example := filepath.Join(testenv.Root(t), "examples", "partitions")
	contains(t, read(t, testenv.Root(t), "docs", "cluster.md"), read(t, example, "nats.conf"), read(t, example, "orders0.yaml"))
	options, err := server.ProcessConfigFile(filepath.Join(example, "nats.conf"))
	must(t, err)
	options.Host, options.Port, options.NoSigs = "127.0.0.1", server.RANDOM_PORT, true
	system, err := server.NewServer(options)
	must(t, err)
	system.Start()
	t.Cleanup(system.Shutdown)
	if !system.ReadyForConnections(clustertest.Patience) {
		t.Fatal("the NATS server did not start")
	}
	args := func(name string) []string {
		return []string{"--name", name, "-c", filepath.Join(example, name+".yaml"), "--join", system.ClientURL()}
	}
	c := clustertest.Start(t, args("orders0")...)
	testbin.Start(t, args("orders1")...)

	const customers = 8
	nc := dial(t, system.ClientURL(), "")
	order := func(round int) {
		for customer := range customers {
			contains(t, string(request(t, nc, fmt.Sprint("orders.customer", customer), fmt.Sprint(customer, "/", round)).Data), `"stored"`)
		}
	}
	order(1)
	leader := c.Leader()
	leader.Kill()
	c.Leader(c.Others(leader)...)
	order(2)
	contains(t, c.Run("cluster", "--server", system.ClientURL(), "--engine", "orders0"), "leader", "unreachable")
	fails(t, c, "is not a cluster", "cluster", "--server", system.ClientURL(), "--engine", "orders1")

	total := 0
	for _, engine := range []string{"orders0", "orders1"} {
		got := strings.Fields(c.Run("sub", "orders", "--idle", "300ms", "--server", system.ClientURL(), "--engine", engine))
		var second []string
		for _, first := range got[:len(got)/2] {
			second = append(second, strings.Replace(first, "/1", "/2", 1))
		}
		if total += len(got); len(got) == 0 || !slices.Equal(second, got[len(got)/2:]) {
			t.Errorf("%s should have both orders of some customers, in order, and has %v", engine, got)
		}
	}
	if total != 2*customers {
		t.Errorf("the engines have %d orders", total)
	}
}
