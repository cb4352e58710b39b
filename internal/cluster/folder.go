package cluster

import (
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/queuegraph/qengine/internal/store"
)

func (n *Node) path(name string) string { return filepath.Join(n.options.Dir, name) }

// readFolder learns who the node is, and changes nothing.
func (n *Node) readFolder() (err error) {
	o := n.options
	if n.id, err = readIdentity(o.Dir); err != nil {
		return err
	}
	single, err := store.Exists(o.Dir)
	if err != nil {
		return fmt.Errorf("cannot read the data folder: %w", err)
	}
	n.enlisted, n.seed, n.lastPeers = n.id.ID != "", single && n.id.Cluster == "", n.id.Peers
	switch {
	case n.id.Cluster != "" && n.id.Node != o.Node:
		return fmt.Errorf("the data folder %s belongs to node %s of cluster %s, and this is node %s: use this node's own folder, or an empty one, unless it is from this cluster and --node is wrong",
			o.Dir, n.id.Node, n.id.Cluster, o.Node)
	case n.id.Cluster == "" && !single && exists(n.path(logFolder)):
		return fmt.Errorf("the data folder %s has a log but no valid %s: start this node on an empty folder, and it will catch up from the others", o.Dir, identityFile)
	case n.id.Cluster == "" && n.id.Node != o.Node:
		n.id, n.enlisted = identity{Format: folderFormat, Node: o.Node, ID: newID()}, false
	}
	n.id.Peers = o.Peers
	return nil
}

func newID() string { return rand.Text()[:16] }

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

func (n *Node) lockFolder() (err error) {
	if n.lock == nil {
		if n.lock, err = store.Lock(n.options.Dir); err == nil {
			err = syncFolder(filepath.Dir(n.options.Dir)) // the folder itself may be new
		}
	}
	return err
}

// updateIdentity stores a change to the identity, and only then shows it to others.
func (n *Node) updateIdentity(change func(*identity)) error {
	n.saving.Lock()
	defer n.saving.Unlock()
	id := n.identity()
	change(&id)
	if err := n.lockFolder(); err != nil {
		return err
	}
	if err := writeJSON(n.path(identityFile), id); err != nil {
		return err
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.id, n.enlisted = id, true
	return nil
}

// learnMembership keeps the later of m and what the node knows.
func (n *Node) learnMembership(m membership) {
	if m.Index <= n.identity().Membership.Index {
		return
	}
	if err := n.updateIdentity(func(id *identity) {
		if m.Index > id.Membership.Index {
			id.Membership = m
		}
	}); err != nil {
		n.fail(err)
	}
}

// found makes this node the first of a new cluster. The first entry is a
// snapshot, which the others receive as any node does that has fallen behind.
func (n *Node) found(first membership) error {
	snapshots, err := openSnapshots(n.path(snapFolder))
	if err != nil {
		return err
	}
	k, err := snapshots.create(first.Index, 1, first)
	if err != nil {
		return err
	}
	if err := n.firstCheckpoint(k.checkpoint()); err != nil {
		return errors.Join(err, k.Cancel())
	}
	if err := k.Close(); err != nil {
		return err
	}
	return n.updateIdentity(func(id *identity) { id.Cluster, id.Membership, id.Seeded = newID(), first, n.seed })
}

func (n *Node) firstCheckpoint(dir string) error {
	if n.seed {
		return store.CheckpointFolder(n.options.Dir, dir, n.options.Logger)
	}
	if err := n.lockFolder(); err != nil {
		return err
	}
	empty, err := store.OpenReplica(n.path(stateFolder), n.options.Logger)
	if err != nil {
		return err
	}
	return errors.Join(empty.Checkpoint(dir), empty.Close())
}

// adopt first drops the snapshot of a founding that a crash cut short.
func (n *Node) adopt(cluster string, m membership) error {
	if err := n.lockFolder(); err != nil {
		return err
	}
	if err := os.RemoveAll(n.path(snapFolder)); err != nil {
		return err
	}
	return n.updateIdentity(func(id *identity) { id.Cluster, id.Membership = cluster, m })
}

// claimFolder records the peer list as accepted, and finishes a seeding.
func (n *Node) claimFolder() error {
	if err := n.lockFolder(); err != nil {
		return err
	}
	if n.identity().Seeded {
		if err := store.Remove(n.options.Dir); err != nil {
			return err
		}
	}
	return n.updateIdentity(func(id *identity) { id.Seeded = false })
}
