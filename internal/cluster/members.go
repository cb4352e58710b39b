package cluster

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/raft"

	"github.com/queuegraph/qengine/queue"
)

const (
	// upToDate is the most entries that a node may lack, to be given a vote or the lead.
	upToDate = 16
	// changeTimeout bounds a change of the members or of the leader.
	changeTimeout = 20 * time.Second
)

// The verbs of a Change.
const (
	VerbAdd      = "add"
	VerbRemove   = "remove"
	VerbHandOver = "handover"
)

// A Change adds the node at an address, removes one by name, or hands the lead to one by name or, without, to any.
type Change struct {
	Verb string `json:"verb"`
	Node string `json:"node"`
}

// Change has the leader make a change, and returns once it is committed. A
// node that was added gets its vote later, when it has caught up.
func (n *Node) Change(ctx context.Context, change Change) error {
	ctx, cancel := context.WithTimeout(ctx, changeTimeout)
	defer cancel()
	_, err := n.callLeader(ctx, call{Change: &change})
	return err
}

func (n *Node) change(ctx context.Context, change Change) error {
	c := n.consensus.Load()
	if n.reign.Load().term == 0 {
		return errDeposed
	}
	switch change.Verb {
	case VerbAdd:
		return n.add(ctx, c, change.Node)
	case VerbRemove:
		return n.remove(ctx, c, change.Node)
	case VerbHandOver:
		if change.Node == n.options.Node {
			return nil
		}
		return n.yieldTo(ctx, change.Node)
	}
	return queue.ErrInvalid.Withf("%.40q is not a change of a cluster: use add, remove or handover", change.Verb)
}

func (n *Node) add(ctx context.Context, c *consensus, text string) error {
	address, err := parseAddress(text)
	if err == nil {
		err = n.options.checkExposure(address)
	}
	if err != nil {
		return queue.ErrInvalid.Withf("%v", err)
	}
	s := n.survey.lookAt(ctx, address)[address]
	for patience := time.Now().Add(2 * reportTimeout); (s.err != nil || !s.Enlisted) && time.Now().Before(patience) && pause(ctx, tick); {
		s = n.survey.lookAt(ctx, address)[address] // it may have been started a moment ago
	}
	n.changing.Lock()
	defer n.changing.Unlock()
	members := latestMembership(c.Raft)
	switch {
	case s.err != nil:
		return queue.ErrInvalid.Withf("no node answers at %s (%v): first start it on an empty folder, with --peers %s", address, s.err, list(append(members.addresses(), address)))
	case members.has(s.ID):
		return nil
	case len(members.Members) >= MaxMembers:
		return queue.ErrLimit.Withf("the cluster has %d nodes, which is the limit: remove one first", MaxMembers)
	}
	return n.admit(ctx, c, address, s.report)
}

// admit makes the node at address a member without a vote.
func (n *Node) admit(ctx context.Context, c *consensus, address string, r report) error {
	members := latestMembership(c.Raft)
	_, nameTaken := members.find(func(m member) bool { return m.Name == r.Node && m.Address != address })
	_, knowsUs := members.find(func(m member) bool { return m.Address != address && slices.Contains(r.Peers, m.Address) })
	switch {
	case r.Cluster != "" || r.Seed:
		return queue.ErrConflict.Withf("the node at %s has data of its own: start it on an empty folder", address)
	case nameTaken || CheckName(r.Node) != nil:
		return queue.ErrConflict.Withf("the cluster has a node named %s already: start the new one with another --node", r.Node)
	case !r.Enlisted || !knowsUs || !slices.Contains(r.Peers, address) || r.Settings != n.options.Settings:
		return queue.ErrInvalid.Withf("the node at %s was not started for this cluster: start it with %s, and --peers %s", address, n.options.Settings, list(append(members.addresses(), address)))
	}
	server := member{Name: r.Node, ID: r.ID, Address: address}.server()
	return n.reconfigure(ctx, "added a node, which votes once it has caught up", r.Node, func() raft.IndexFuture { return c.AddNonvoter(server.ID, server.Address, 0, 0) })
}

func (n *Node) reconfigure(ctx context.Context, news, name string, start func() raft.IndexFuture) error {
	if _, err := await(ctx, start); err != nil {
		return queue.ErrUnavailable.Withf("the change may or may not have been made (%v): look with qengine cluster", err)
	}
	n.options.Logger.Info(news, "node", name)
	return nil
}

func (n *Node) remove(ctx context.Context, c *consensus, name string) error {
	n.changing.Lock()
	members := latestMembership(c.Raft)
	doomed, err := members.named(name)
	if name = doomed.Name; err == nil {
		err = n.checkMajorityWithout(ctx, members, doomed)
	}
	if err == nil && name != n.options.Node {
		err = n.reconfigure(ctx, "removed a node", name, func() raft.IndexFuture { return c.RemoveServer(doomed.server().ID, 0, 0) })
	}
	if n.changing.Unlock(); err != nil || name != n.options.Node {
		return err
	}
	if err := n.yieldTo(ctx, ""); err != nil {
		return err
	}
	return n.Change(ctx, Change{VerbRemove, name})
}

func (m membership) named(name string) (member, error) {
	if found, ok := m.find(func(each member) bool { return each.Name == name || each.Address == name }); ok {
		return found, nil
	}
	var names []string
	for _, each := range m.Members {
		names = append(names, each.Name)
	}
	return member{}, queue.ErrInvalid.Withf("the cluster has no node %.80q: its nodes are %s", name, strings.Join(names, ", "))
}

func (n *Node) checkMajorityWithout(ctx context.Context, members membership, doomed member) error {
	seen, voters, present := n.survey.lookAt(ctx, members.addresses()...), 0, 0
	for _, m := range members.Members {
		if _, ok := seen.of(m); m.Voter && m != doomed {
			if voters++; ok {
				present++
			}
		}
	}
	if present <= voters/2 {
		return queue.ErrConflict.Withf("without node %s, %d of %d nodes would be running, which is no majority: first bring back or remove those that are away, or add one", doomed.Name, present, voters)
	}
	return nil
}

// successor returns the named member if it can take the lead, or without a name the best one.
func (n *Node) successor(ctx context.Context, name string) (member, error) {
	members := latestMembership(n.consensus.Load().Raft)
	if name != "" {
		named, err := members.named(name)
		if err != nil {
			return named, err
		}
		members.Members = []member{named}
	}
	seen := n.survey.lookAt(ctx, members.addresses()...)
	fit := slices.DeleteFunc(members.Members, func(m member) bool {
		s, ok := seen.of(m)
		return !ok || !m.Voter || s.lag > upToDate || s.Retiring || m.Name == n.options.Node
	})
	switch {
	case len(fit) > 0:
		return slices.MinFunc(fit, func(a, b member) int { return cmp.Compare(seen[a.Address].lag, seen[b.Address].lag) }), nil
	case name != "":
		return member{}, queue.ErrConflict.Withf("node %s is out of reach or still catching up, so it cannot lead: look with qengine cluster", name)
	}
	return member{}, queue.ErrConflict.Withf("no other node is running and up to date, so none can lead: look with qengine cluster")
}

// yieldTo returns once the successor takes calls.
func (n *Node) yieldTo(ctx context.Context, name string) error {
	to, err := n.successor(ctx, name)
	if err == nil {
		err = n.handOver(ctx, to)
	}
	for err == nil && (n.reign.Load().term != 0 || n.Ready() != nil) {
		if !pause(ctx, tick/10) {
			err = queue.ErrUnavailable.Withf("the lead was given up, and node %s does not take calls yet: look with qengine cluster", to.Name)
		}
	}
	if leader := n.reign.Load().leader; err == nil && name != "" && leader.ID != to.ID {
		return queue.ErrUnavailable.Withf("node %s won the lead instead of %s: try again", leader.Name, to.Name)
	}
	return err
}

// tendMembers takes, on the leader, the next step of each replacement and each addition.
func (n *Node) tendMembers(ctx context.Context, c *consensus) {
	n.changing.Lock()
	defer n.changing.Unlock()
	members, seen := latestMembership(c.Raft), n.survey.sightings()
	for _, m := range members.Members {
		s, server := seen[m.Address], m.server()
		var err error
		switch {
		case s.err != nil || s.ID == "" || m.ID == n.identity().ID:
			continue
		case s.ID == m.ID && (m.Voter || s.Stored == 0 || s.lag > upToDate):
			continue
		case s.ID == m.ID:
			err = n.reconfigure(ctx, "a node has caught up, and votes", m.Name, func() raft.IndexFuture { return c.AddVoter(server.ID, server.Address, 0, 0) })
		case members.has(s.ID) && members.addressOf(s.ID) == m.Address:
			err = n.reconfigure(ctx, "removed a node that an empty one has replaced", m.Name, func() raft.IndexFuture { return c.RemoveServer(server.ID, 0, 0) })
		case slices.Equal(s.Peers, members.addresses()):
			err = n.admit(ctx, c, m.Address, s.report)
		default:
			continue
		}
		if err == nil {
			return // the members have changed
		}
		n.options.Logger.Debug("cannot change the members yet", "node", m.Name, "reason", err)
	}
}

func (m membership) addressOf(id string) string {
	found, _ := m.withID(id)
	return found.Address
}
