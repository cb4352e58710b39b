package cluster

import "github.com/queuegraph/qengine/queue"

// Ready returns why the cluster cannot take calls through this node, or nil.
func (n *Node) Ready() error {
	r := n.reign.Load()
	if r.leader.ID == "" {
		return n.leaderless()
	}
	s, ok := sighting{report: n.report()}, true
	if r.term == 0 {
		s, ok = n.survey.sightings().of(r.leader)
	}
	switch {
	case !ok:
		return queue.ErrUnavailable.Withf("the leader, node %s, is out of reach, and no majority has elected another yet", r.leader.Name)
	case !s.Serving:
		return queue.ErrUnavailable.Withf("the leader, node %s, is opening its engine", r.leader.Name)
	case s.NotReady != "":
		return queue.ErrUnavailable.Withf("on the leader, node %s: %s", r.leader.Name, s.NotReady)
	}
	return n.routes.reach(r.leader, r.term != 0)
}

// leaderless says why there is no leader.
func (n *Node) leaderless() error {
	if n.consensus.Load() == nil {
		n.mu.Lock()
		defer n.mu.Unlock()
		return queue.ErrUnavailable.Withf("%s", n.waitingFor)
	}
	present, voters := n.headcount()
	advice := "try again shortly"
	if present <= voters/2 {
		advice = "start the others, or mend the network"
	}
	return queue.ErrUnavailable.Withf("no majority has elected a leader, and node %s reaches %d of the %d nodes: %s", n.options.Node, present, voters, advice)
}

// LeaderReport returns what the leader's host last said, if another node leads and is in reach.
func (n *Node) LeaderReport() (HostReport, bool) {
	s, ok := n.survey.sightings().of(n.reign.Load().leader)
	return s.HostReport, ok && s.Serving
}

// headcount returns how many voters are in reach, this node among them, and how many there are.
func (n *Node) headcount() (present, voters int) {
	id, seen := n.identity(), n.survey.sightings()
	for _, m := range id.Membership.Members {
		if _, ok := seen.of(m); m.Voter {
			if voters++; ok || m.ID == id.ID {
				present++
			}
		}
	}
	return present, voters
}

// Outnumbered returns, as an error, that this node knows no leader and reaches too few others to elect one.
func (n *Node) Outnumbered() error {
	if n.reign.Load().leader.ID != "" {
		return nil
	}
	if present, voters := n.headcount(); present > voters/2 && n.consensus.Load() != nil {
		return nil
	}
	return n.leaderless()
}
