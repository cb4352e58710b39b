package cluster

import (
	"cmp"
	"context"
	"slices"
	"time"
)

// A Role is what a member is to the node that looks at it.
type Role string

// The roles. A member that is joining has no vote until it has caught up.
const (
	RoleLeader      Role = "leader"
	RoleFollower    Role = "follower"
	RoleJoining     Role = "joining"
	RoleUnreachable Role = "unreachable"
)

// Status is the cluster as one node sees it.
type Status struct {
	Cluster string `json:"cluster"`
	// Node is the one that looked.
	Node   string `json:"node"`
	Leader string `json:"leader"`
	Term   uint64 `json:"term"`
	// Problem is why the cluster takes no calls through that node.
	Problem string `json:"problem,omitempty"`
	// The node's log has the entries from FirstEntry to LastEntry.
	FirstEntry uint64         `json:"first_entry"`
	LastEntry  uint64         `json:"last_entry"`
	Nodes      []MemberStatus `json:"nodes"`
}

// MemberStatus describes one member.
type MemberStatus struct {
	Name    string `json:"name"`
	Address string `json:"address"`
	Role    Role   `json:"role"`
	// Lag counts the commits that the member has not stored.
	Lag uint64 `json:"lag"`
	// Problem is why the member is unreachable, and Heard is when it last was not.
	Problem string    `json:"problem,omitempty"`
	Heard   time.Time `json:"heard,omitzero"`
	Version string    `json:"version,omitempty"`
	NATS    string    `json:"nats,omitempty"`
	HTTP    string    `json:"http,omitempty"`
}

// The subjects, after the engine's name, on which nodes answer over NATS. A Change goes to one node, whose name follows.
const (
	SubjectStatus = ".cluster.status"
	SubjectChange = ".cluster.change."
)

// Leads reports whether this node takes itself for the leader.
func (n *Node) Leads() bool { return n.reign.Load().term != 0 }

// Status asks the members that were in reach a moment ago, and describes the cluster.
func (n *Node) Status(ctx context.Context) Status {
	seen := n.survey.sightings()
	present := slices.DeleteFunc(n.addresses(), func(address string) bool { return seen[address].err != nil })
	for address, s := range n.survey.lookAt(ctx, present...) {
		seen[address] = s
	}
	return n.status(seen)
}

// RecentStatus is Status from what the node last heard, without waiting.
func (n *Node) RecentStatus() Status { return n.status(n.survey.sightings()) }

func (n *Node) status(seen sightings) Status {
	own, leader := n.report(), n.reign.Load().leader
	status := Status{Cluster: own.Cluster, Node: own.Node, Leader: leader.Name, LastEntry: own.Stored, Nodes: []MemberStatus{}}
	if err := n.Ready(); err != nil {
		status.Problem = err.Error()
	}
	if c := n.consensus.Load(); c != nil {
		status.Term = c.CurrentTerm()
		status.FirstEntry, _ = c.log.FirstIndex()
	}
	for _, m := range own.Membership.Members {
		s, ok := seen.of(m)
		if m.ID == own.ID {
			ahead := seen[leader.Address].Applied
			s, ok = sighting{report: own, lag: ahead - min(ahead, own.Stored)}, true
		}
		each := MemberStatus{Name: m.Name, Address: m.Address, Role: RoleFollower, Lag: s.lag, Version: s.Version, NATS: s.NATS, HTTP: s.HTTP}
		switch {
		case !ok:
			each.Role, each.Problem, each.Heard = RoleUnreachable, s.err.Error(), s.heard
		case m.ID == leader.ID:
			each.Role, each.Lag = RoleLeader, 0
		case !m.Voter || s.Cluster == "":
			each.Role = RoleJoining
		}
		status.Nodes = append(status.Nodes, each)
	}
	slices.SortFunc(status.Nodes, func(a, b MemberStatus) int { return cmp.Compare(a.Name, b.Name) })
	return status
}
