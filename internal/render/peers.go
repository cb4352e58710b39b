package render

import (
	"cmp"
	"encoding/json"
	"maps"
	"slices"

	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/config"
)

// A Peer is a NATS or WS-RM edge as a graph file declares it.
type Peer struct {
	Kind    string // as in [graph.EdgeStatus]
	Name    string // a subject, a stream, a path or a URL
	Queue   string
	Inbound bool

	settings string // all of them, to tell whether any has changed
}

func (p Peer) String() string {
	if p.Inbound {
		return peerName(p.Kind, p.Name) + " -> " + p.Queue
	}
	return p.Queue + " -> " + peerName(p.Kind, p.Name)
}

// Peers lists the edges in the nats and wsrm sections of a graph file.
func Peers(annex config.Annex) []Peer {
	var sections map[string]json.RawMessage
	_ = json.Unmarshal([]byte(fingerprint(annex)), &sections)
	var peers []Peer
	for _, l := range []struct {
		kind, key string
		inbound   bool
	}{{"nats", "in", true}, {"nats", "out", false}, {"wsrm", "destinations", true}, {"wsrm", "sources", false}} {
		var lists map[string][]json.RawMessage
		_ = json.Unmarshal(sections[l.kind], &lists)
		for _, raw := range lists[l.key] {
			var e struct{ Queue, Subject, Stream, Path, URL string }
			_ = json.Unmarshal(raw, &e)
			peers = append(peers, Peer{l.kind, cmp.Or(e.Stream, e.Subject, e.Path, e.URL), e.Queue, l.inbound, string(raw)})
		}
	}
	return peers
}

func fingerprint[T any](settings T) string {
	encoded, _ := json.Marshal(settings) // an annex is stored as JSON, so every part of it has that form
	return string(encoded)
}

// AddPeers draws the declared edges that the picture does not show yet.
func (p *Picture) AddPeers(peers []Peer) {
	for _, peer := range peers {
		inside, name := p.node(QueueNode, peer.Queue), peerName(peer.Kind, peer.Name)
		if senders := p.byID[sendersID(peer.Kind, peer.Queue)]; senders != nil && peer.Inbound && senders.Name == peerName(peer.Kind, "") {
			senders.Name = name
			continue
		}
		link := &Link{From: inside.ID, To: p.node(PeerNode, name).ID}
		if peer.Inbound {
			link.From, link.To = link.To, link.From
		}
		if !slices.ContainsFunc(p.Links, func(l *Link) bool { return l.From == link.From && l.To == link.To }) {
			p.Links = append(p.Links, link)
		}
	}
}

// sendersID names the node of a queue's producers that have a kind and name no peer.
func sendersID(kind, queue string) string { return string(PeerNode) + ":" + kind + " into " + queue }

// AnnexChanges is the difference between two graph files, apart from queues and selectors.
type AnnexChanges struct {
	Edges graph.Difference `json:"edges"`
	Users graph.Difference `json:"users"`
}

// CompareAnnexes names the edges and users that differ. It shows nothing of a token.
func CompareAnnexes(before, after config.Annex) AnnexChanges {
	edges := func(annex config.Annex) map[string]string {
		all := map[string]string{}
		for _, peer := range Peers(annex) {
			all[peer.String()] += peer.settings
		}
		return all
	}
	users := func(annex config.Annex) map[string]string {
		all := map[string]string{}
		for _, user := range annex.Users {
			all[user.Name] = fingerprint(user)
		}
		return all
	}
	return AnnexChanges{compare(edges(before), edges(after)), compare(users(before), users(after))}
}

func compare(before, after map[string]string) (d graph.Difference) {
	for _, name := range slices.Sorted(maps.Keys(after)) {
		if old, existed := before[name]; !existed {
			d.Created = append(d.Created, name)
		} else if old != after[name] {
			d.Updated = append(d.Updated, name)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(before)) {
		if _, stays := after[name]; !stays {
			d.Removed = append(d.Removed, name)
		}
	}
	return d
}
