package metrics

import (
	"net/http"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/cluster"
)

// ServeNode is Serve for a node of a cluster. Only the leader has stats.
func ServeNode(w http.ResponseWriter, r *http.Request, status cluster.Status, stats *graph.Stats) error {
	if stats == nil {
		return serve(w, r, node{status})
	}
	return serve(w, r, node{status}, snapshot{stats})
}

// A node collects one node's view of its cluster.
type node struct{ cluster.Status }

func (node) Describe(chan<- *prometheus.Desc) {}

func (n node) Collect(metrics chan<- prometheus.Metric) {
	out := sink(metrics)
	var reachable, lag uint64
	for _, m := range n.Nodes {
		if m.Role != cluster.RoleUnreachable {
			reachable++
		}
		if m.Name == n.Node {
			lag = m.Lag
		}
	}
	out.gauge("cluster_leader", "1 on the node that leads.")(oneIf(n.Leader == n.Node))
	out.gauge("cluster_ready", "1 while this node takes calls.")(oneIf(n.Problem == ""))
	out.gauge("cluster_term", "The term of raft, which rises with each election.")(float64(n.Term))
	out.gauge("cluster_nodes", "Members of the cluster.")(float64(len(n.Nodes)))
	out.gauge("cluster_reachable_nodes", "Members that this node reaches, itself among them.")(float64(reachable))
	out.gauge("cluster_lag_commits", "Commits of the leader that this node has not stored.")(float64(lag))
}
