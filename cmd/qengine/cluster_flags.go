package main

import (
	"github.com/spf13/cobra"

	"github.com/queuegraph/qengine/internal/units"
)

func (s *serveFlags) registerCluster(cmd *cobra.Command) {
	c, f := &s.options.Cluster, cmd.Flags()
	f.StringVar(&c.Node, "node", "", "this node's `NAME` in a replicated cluster; goes with --cluster and --peers")
	f.StringVar(&c.Listen, "cluster", "", "`HOST:PORT` on which this node listens for the others")
	f.StringSliceVar(&c.Peers, "peers", nil, "every node's cluster `ADDRESS`, this one's too, with commas between")
	f.StringVar(&s.options.ClusterNATS, "cluster-nats", "", "`HOST:PORT` on which the embedded NATS servers reach each other (default a free port)")
	f.StringVar(&c.Cert, "cluster-cert", "", "PEM `FILE` of this node's certificate, for mutual TLS between the nodes")
	f.StringVar(&c.Key, "cluster-key", "", "PEM `FILE` of that certificate's key")
	f.StringVar(&c.CA, "cluster-ca", "", "PEM `FILE` of the authority that signs the nodes' certificates, and no others")
	f.StringVar(&s.clusterLog, "cluster-log", "64MiB", "log to keep for a node that is away, and to write between snapshots, a `SIZE`")
}

func (s *serveFlags) completeCluster(cmd *cobra.Command) (err error) {
	o, given := &s.options, cmd.Flags().Changed
	clustered := false
	for _, name := range []string{"node", "cluster", "peers", "cluster-nats", "cluster-cert", "cluster-key", "cluster-ca", "cluster-log"} {
		if given(name) && cmd.Flag(name).Value.String() == "" { // most likely an unset shell variable
			return usagef("--%s is empty: give it a value, or leave it out", name)
		}
		clustered = clustered || given(name)
	}
	switch {
	case !clustered:
		return nil
	case !given("node") || !given("cluster") || !given("peers"):
		return usagef("a node of a cluster needs --node, --cluster and --peers together, as in --node a --cluster 10.0.0.1:4290 --peers 10.0.0.1:4290,10.0.0.2:4290,10.0.0.3:4290")
	case o.Engine.InMemory:
		return usagef("--memory and --cluster exclude each other, since a node must remember its votes: give --data")
	case o.Join != "" && given("cluster-nats"):
		return usagef("--cluster-nats and --join exclude each other, since a node that joins runs no NATS server: keep one")
	}
	if o.Cluster.LogBytes, err = units.ParseSize(s.clusterLog); err != nil {
		return usagef("--cluster-log: %v", err)
	}
	if o.Cluster.LogBytes < 64<<10 || o.Cluster.LogBytes > 1<<30 {
		return usagef("--cluster-log %s is not valid: use a size from 64KiB to 1GiB", s.clusterLog)
	}
	return nil
}
