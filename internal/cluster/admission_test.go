package cluster

import (
	"errors"
	"strings"
	"testing"
)

var abc = []string{"a:1", "b:1", "c:1"}

func empty(name string, changes ...func(*report)) report {
	r := report{identity: identity{Node: name, ID: "new-" + name, Peers: abc}, Settings: "the defaults"}
	for _, change := range changes {
		change(&r)
	}
	return r
}

func enlisted(r *report) { r.Enlisted = true }
func seeded(r *report)   { r.Seed = true }

func peers(list ...string) func(*report) { return func(r *report) { r.Peers = list } }

func named(name string) func(*report) { return func(r *report) { r.Node = name } }

// in makes the node a member of a cluster, as of an index, of the named nodes.
func in(cluster string, index uint64, names ...string) func(*report) {
	return func(r *report) {
		r.Cluster, r.ID, r.Enlisted, r.Membership.Index = cluster, cluster+r.Node, true, index
		for _, name := range names {
			r.Membership.Members = append(r.Membership.Members, member{Name: name, ID: cluster + name, Address: name + ":1", Voter: true})
		}
	}
}

func TestWhatANodeDoesOnSeeingItsPeers(t *testing.T) {
	ours, theirs := in("X", 1, "a", "b", "c"), in("Y", 1, "a", "b", "c")
	abd := peers("a:1", "b:1", "d:1")
	type at = map[string]report
	for name, c := range map[string]struct {
		self   string
		nodes  at
		step   step
		reason string
	}{
		"all must be there to found":       {"a", at{"a": empty("a"), "b": empty("b", enlisted)}, stepWait, "c:1 (down)"},
		"the others enlist first":          {"b", at{"a": empty("a"), "b": empty("b"), "c": empty("c")}, stepEnlist, ""},
		"the founder waits for that":       {"a", at{"a": empty("a"), "b": empty("b", enlisted), "c": empty("c")}, stepWait, "being founded"},
		"the first founds":                 {"a", at{"a": empty("a"), "b": empty("b", enlisted), "c": empty("c", enlisted)}, stepFound, ""},
		"but not beside a seed":            {"a", at{"a": empty("a", enlisted), "b": empty("b", enlisted), "c": empty("c", seeded, enlisted)}, stepWait, "being founded"},
		"the seed founds":                  {"c", at{"a": empty("a", enlisted), "b": empty("b", enlisted), "c": empty("c", seeded)}, stepFound, ""},
		"a second seed is refused":         {"c", at{"a": empty("a", seeded), "b": empty("b"), "c": empty("c", seeded)}, stepRefuse, "only one can seed"},
		"and the first waits":              {"a", at{"a": empty("a", seeded), "b": empty("b"), "c": empty("c", seeded)}, stepWait, "only one can seed"},
		"a name is used twice":             {"c", at{"a": empty("a"), "b": empty("b"), "c": empty("c", named("a"))}, stepRefuse, "both node a"},
		"two nodes are too few":            {"a", at{"a": empty("a", peers("a:1", "b:1"))}, stepRefuse, "needs 3 or more"},
		"the odd list out is refused":      {"d", at{"a": empty("a"), "b": empty("b"), "d": empty("d", abd)}, stepRefuse, "same peer list"},
		"one against one waits":            {"a", at{"a": empty("a"), "b": empty("b", abd)}, stepWait, "same peer list"},
		"two empty nodes found nothing":    {"a", at{"a": empty("a", enlisted), "b": empty("b", enlisted), "c": empty("c", ours)}, stepWait, "takes a majority"},
		"a new node waits to be added":     {"d", at{"a": empty("a", ours), "d": empty("d", abd, enlisted)}, stepWait, "cluster add d:1"},
		"but not under a member's name":    {"d", at{"a": empty("a", ours), "d": empty("d", abd, named("c"))}, stepRefuse, "has a node named c"},
		"a listed node adopts the cluster": {"b", at{"a": empty("a", ours), "b": empty("b", func(r *report) { r.ID = "Xb" })}, stepAdopt, ""},
		"a member alone opens nothing":     {"a", at{"a": empty("a", ours)}, stepWait, "no majority"},
		"a member needs one to vouch":      {"a", at{"a": empty("a", ours), "b": empty("b", ours), "c": empty("c", theirs)}, stepOpen, ""},
		"and to be at its address":         {"d", at{"d": empty("a", ours), "b": empty("b", ours)}, stepWait, "does not lead to it"},
		"one stranger refuses nobody":      {"a", at{"a": empty("a", ours), "c": empty("c", theirs)}, stepWait, "c:1 (it is of another cluster)"},
		"a majority of strangers does":     {"c", at{"a": empty("a", ours), "b": empty("b", ours), "c": empty("c", theirs)}, stepRefuse, "from another cluster"},
		"a wrong list needs no witness":    {"a", at{"a": empty("a", ours, abd)}, stepRefuse, "use --peers a:1,b:1,c:1"},
		"a list that changed while away":   {"a", at{"a": empty("a", ours, abd), "b": empty("b", in("X", 9, "a", "b", "d"))}, stepOpen, ""},
		"a removal while away":             {"c", at{"c": empty("c", ours), "b": empty("b", in("X", 9, "a", "b", "d"))}, stepRefuse, "was removed"},
		"a peer that is behind is no sign": {"d", at{"d": empty("d", in("X", 9, "a", "b", "d"), abd), "b": empty("b", ours)}, stepOpen, ""},
	} {
		a := applicant{report: c.nodes[c.self], dir: "data", listen: ":1", lastPeers: abc, seen: sightings{}}
		for _, address := range a.Peers {
			a.seen[address] = sighting{err: errors.New("down")}
		}
		for host, r := range c.nodes {
			a.seen[host+":1"] = sighting{report: r}
		}
		if v := a.judge(); v.step != c.step || !strings.Contains(v.reason, c.reason) {
			t.Errorf("%s: got step %d %q, want step %d with %q", name, v.step, v.reason, c.step, c.reason)
		}
	}
}

// Nothing here listens or dials.
func TestOptionsThatAreRefused(t *testing.T) {
	for reason, change := range map[string]func(*Options){
		"":                            func(o *Options) { o.Listen, o.Insecure = ":1", true },
		":1 is beyond loopback":       func(o *Options) { o.Listen = ":1" },
		"b.test:2 is beyond loopback": func(o *Options) { o.Peers[1] = "b.test:2" },
		"cannot name a node":          func(o *Options) { o.Node = "a/b" },
		"with a fixed port":           func(o *Options) { o.Listen = "127.0.0.1:0" },
		"can reach one":               func(o *Options) { o.Peers[1] = "0.0.0.0:2" },
		"twice":                       func(o *Options) { o.Peers[1] = " LOCALHOST:1" },
		"has 0 addresses":             func(o *Options) { o.Peers = nil },
		"give all three":              func(o *Options) { o.CA = "ca.pem" },
	} {
		o := Options{Node: "a", Listen: "127.0.0.1:1", Peers: []string{"localhost:1", "127.0.0.1:2", "[::1]:3"}}
		change(&o)
		if _, err := o.checked(); (err == nil) != (reason == "") || err != nil && !strings.Contains(err.Error(), reason) {
			t.Errorf("got %v, want %q", err, reason)
		}
	}
}
