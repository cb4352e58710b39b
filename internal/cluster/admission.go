package cluster

import (
	"fmt"
	"maps"
	"slices"
	"strings"
)

// A step is what a node does next to become a running member.
type step int

const (
	stepWait step = iota
	stepRefuse
	stepEnlist // put the node's id on its disk, so that others may count on it
	stepFound
	stepAdopt // take on the cluster that has made this node a member
	stepOpen
)

type verdict struct {
	step       step
	reason     string     // to wait or refuse
	cluster    string     // to adopt
	membership membership // to found or adopt
}

func waitf(format string, args ...any) verdict {
	return verdict{step: stepWait, reason: fmt.Sprintf(format, args...)}
}

func refusef(format string, args ...any) verdict {
	return verdict{step: stepRefuse, reason: fmt.Sprintf(format, args...)}
}

func list(addresses []string) string { return strings.Join(addresses, ",") }

// An applicant is a node that has written nothing in this run, and what it sees of the others.
type applicant struct {
	report // its Peers are those that it was given
	dir    string
	listen string
	// lastPeers are those of the run before.
	lastPeers []string
	seen      sightings
}

// judge decides the next step. A node opens its log only once another member
// vouches for its cluster, so a folder that is refused is as it was.
func (a applicant) judge() verdict {
	if a.Cluster != "" {
		return a.judgeMember()
	}
	address, v := a.findSelf()
	if address == "" {
		return v
	}
	var latest report
	for _, r := range a.seen.answers() {
		if r.Cluster != "" && r.Membership.Index >= latest.Membership.Index {
			latest = r
		}
	}
	if latest.Cluster != "" {
		return a.judgeJoining(address, latest)
	}
	return a.judgeFounding(address)
}

// removal returns the refusal of a member that a peer knows to be one no longer.
func (a applicant) removal() (verdict, bool) {
	for _, r := range a.seen.answers() {
		if r.Cluster == a.Cluster && r.Membership.Index > a.Membership.Index && !r.Membership.has(a.ID) {
			return refusef("node %s was removed from its cluster, or replaced, so the data folder %s is out of date: to join again, start on an empty folder", a.Node, a.dir), true
		}
	}
	return verdict{}, false
}

func (a applicant) judgeMember() verdict {
	if v, removed := a.removal(); removed {
		return v
	}
	knownList := slices.Equal(a.Peers, a.lastPeers) || slices.Equal(a.Peers, a.Membership.addresses())
	vouched, strangers := len(a.Membership.Members) == 1, map[string][]string{}
	answers := a.seen.answers()
	for _, address := range slices.Sorted(maps.Keys(answers)) {
		switch r := answers[address]; {
		case r.ID == a.ID, r.Cluster == "":
		case r.Cluster == a.Cluster:
			vouched, knownList = true, knownList || slices.Equal(a.Peers, r.Membership.addresses())
		case slices.Contains(a.Peers, address):
			strangers[r.Cluster] = append(strangers[r.Cluster], address)
		}
	}
	for other, addresses := range strangers {
		if len(addresses) > len(a.Peers)/2 || !knownList {
			return refusef("the data folder %s is from another cluster: it belongs to cluster %s, and %s to cluster %s: use this node's own folder, or an empty one",
				a.dir, a.Cluster, list(addresses), other)
		}
	}
	self, _ := a.Membership.withID(a.ID)
	switch {
	case !knownList:
		return refusef("--peers %s is not the peer list of the cluster that the data folder %s belongs to: use --peers %s, and change the members with qengine cluster add and remove",
			list(a.Peers), a.dir, list(a.Membership.addresses()))
	case !vouched:
		return waitf("there is no majority, since no other node of the cluster answers: %s", a.absentees())
	}
	if answers[self.Address].ID != a.ID {
		return waitf("the others know this node as %s, which does not lead to it: check --cluster %s, or to move a node, remove it and add it anew", self.Address, a.listen)
	}
	return verdict{step: stepOpen}
}

// findSelf returns the peer address that leads to this node, which need not be the one it listens on.
func (a applicant) findSelf() (string, verdict) {
	answers := a.seen.answers()
	for _, address := range a.Peers {
		if answers[address].ID == a.ID {
			return address, verdict{}
		}
	}
	// A name may not resolve yet.
	if i := slices.IndexFunc(a.Peers, func(p string) bool { return portOf(p) == portOf(a.listen) && a.seen[p].err != nil }); i >= 0 {
		return "", waitf("none of --peers leads to this node yet: %s", a.absentees())
	}
	return "", refusef("none of --peers %s leads to this node, which listens on %s: list every node, this one too", list(a.Peers), a.listen)
}

func (a applicant) judgeJoining(address string, peer report) verdict {
	members := peer.Membership.addresses()
	others := slices.DeleteFunc(slices.Clone(a.Peers), func(p string) bool { return p == address })
	_, nameTaken := peer.Membership.find(func(m member) bool { return m.Name == a.Node && m.Address != address })
	switch replaces := slices.Contains(members, address); {
	case peer.Membership.has(a.ID):
		return verdict{step: stepAdopt, cluster: peer.Cluster, membership: peer.Membership}
	case a.Seed:
		return refusef("the data folder %s holds a single engine's data, and the peers are a cluster already, with data of their own: "+
			"use an empty folder, or to seed a cluster, start the others on empty folders", a.dir)
	case peer.Settings != a.Settings:
		return refusef("this node has %s, and the cluster has %s: start all nodes alike", a.Settings, peer.Settings)
	case replaces && !slices.Equal(a.Peers, members), !replaces && slices.ContainsFunc(others, func(p string) bool { return !slices.Contains(members, p) }):
		return refusef("--peers %s is not the peer list of the cluster that node %s is in: use --peers %s, and for a new node add its own address", list(a.Peers), peer.Node, list(members))
	case nameTaken:
		return refusef("the cluster has a node named %s at another address: choose another --node, or first run qengine cluster remove %s", a.Node, a.Node)
	case !a.Enlisted:
		return verdict{step: stepEnlist}
	case replaces:
		return waitf("this node is empty, and waits for a leader to put it in the place of the one that was at %s: that takes a majority of the others", address)
	}
	return waitf("this node is not a member yet: run qengine cluster add %s", address)
}

func (a applicant) judgeFounding(address string) verdict {
	answers := a.seen.answers()
	terms := func(r report) string { return "--peers " + list(r.Peers) + " and " + r.Settings }
	camps := map[string][]string{}
	for _, peer := range a.Peers {
		if r, ok := answers[peer]; ok {
			camps[terms(r)] = append(camps[terms(r)], peer)
		}
	}
	own := terms(a.report)
	for theirs, addresses := range camps {
		if len(addresses) > len(camps[own]) {
			return refusef("this node has %s, and %s have %s: start all nodes with the same peer list and settings", own, list(addresses), theirs)
		}
	}
	for theirs, addresses := range camps {
		if theirs != own {
			return waitf("this node has %s, and %s has %s: start all nodes with the same peer list and settings", own, list(addresses), theirs)
		}
	}
	if len(a.Peers) < foundingMembers {
		return refusef("--peers has %d addresses, and a new cluster needs %d or more to survive the loss of one: list every node, this one too", len(a.Peers), foundingMembers)
	}
	if len(camps[own]) < len(a.Peers) {
		return waitf("a new cluster has no majority until all its nodes have started: %s", a.absentees())
	}
	return a.chooseFounder(address, answers)
}

// chooseFounder takes the node that has a single engine's data, or else the first.
func (a applicant) chooseFounder(address string, answers map[string]report) verdict {
	founder, first := a.Peers[0], membership{Index: 1}
	for _, peer := range a.Peers {
		r := answers[peer]
		if twin, found := first.find(func(m member) bool { return m.Name == r.Node }); found {
			return a.blame(peer == address || twin.ID == r.ID, "%s and %s are both node %s: give each node its own --node, and list it once", twin.Address, peer, r.Node)
		}
		if r.Seed && founder != peer && answers[founder].Seed {
			return a.blame(peer == address, "the data folders of %s and %s both hold a single engine's data, and only one can seed a cluster: start the other on an empty folder", founder, peer)
		}
		if r.Seed {
			founder = peer
		}
		first.Members = append(first.Members, member{Name: r.Node, ID: r.ID, Address: peer, Voter: true})
	}
	switch {
	case founder != address && !a.Enlisted:
		return verdict{step: stepEnlist}
	case founder != address || slices.ContainsFunc(a.Peers, func(p string) bool { return p != address && !answers[p].Enlisted }):
		return waitf("the cluster is being founded, and has no majority yet")
	}
	return verdict{step: stepFound, membership: first}
}

// blame refuses the one node that is at fault. The others wait for it to be put right.
func (applicant) blame(atFault bool, format string, args ...any) verdict {
	if atFault {
		return refusef(format, args...)
	}
	return waitf(format, args...)
}

func (a applicant) absentees() string {
	var reasons []string
	for _, address := range slices.Sorted(maps.Keys(a.seen)) {
		switch s := a.seen[address]; {
		case s.err != nil:
			reasons = append(reasons, fmt.Sprintf("%s (%v)", address, s.err))
		case s.Cluster == "" && a.Cluster != "":
			reasons = append(reasons, address+" (it is empty)")
		case s.Cluster != a.Cluster:
			reasons = append(reasons, address+" (it is of another cluster)")
		}
	}
	return strings.Join(reasons, ", ")
}
