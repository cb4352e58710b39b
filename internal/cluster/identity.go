package cluster

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/hashicorp/raft"
)

// folderFormat is the version of cluster.json and of the layout of the folder around it.
const folderFormat = 1

const (
	identityFile = "cluster.json"
	logFolder    = "raft-log"
	snapFolder   = "raft-snapshots"
	stateFolder  = "raft-state"
)

// An identity is what a node must know before it opens anything else in its folder.
type identity struct {
	Format int    `json:"format"`
	Node   string `json:"node"`
	ID     string `json:"id"`
	// Cluster is empty until the node is a member of one.
	Cluster string `json:"cluster,omitempty"`
	// Peers is the list that the node was last started with.
	Peers      []string   `json:"peers"`
	Membership membership `json:"membership"`
	// Seeded says that the single engine's files, now in the first snapshot, are still to be removed.
	Seeded bool `json:"seeded,omitempty"`
}

// A membership is a committed configuration of raft, and the index of its entry.
type membership struct {
	Index   uint64   `json:"index"`
	Members []member `json:"members"`
}

type member struct {
	Name    string `json:"name"`
	ID      string `json:"id"`
	Address string `json:"address"`
	Voter   bool   `json:"voter"`
}

// server puts the id into raft's address too, so that a connection can say whom it is for.
func (m member) server() raft.Server {
	s := raft.Server{ID: raft.ServerID(m.Name + "/" + m.ID), Address: raft.ServerAddress(m.ID + "@" + m.Address), Suffrage: raft.Nonvoter}
	if m.Voter {
		s.Suffrage = raft.Voter
	}
	return s
}

func memberOf(s raft.Server) member {
	m := member{Voter: s.Suffrage == raft.Voter}
	m.Name, _, _ = strings.Cut(string(s.ID), "/")
	m.ID, m.Address, _ = strings.Cut(string(s.Address), "@")
	return m
}

func membershipOf(index uint64, c raft.Configuration) membership {
	m := membership{Index: index}
	for _, s := range c.Servers {
		m.Members = append(m.Members, memberOf(s))
	}
	return m
}

func (m membership) configuration() (c raft.Configuration) {
	for _, each := range m.Members {
		c.Servers = append(c.Servers, each.server())
	}
	return c
}

func (m membership) find(is func(member) bool) (member, bool) {
	if i := slices.IndexFunc(m.Members, is); i >= 0 {
		return m.Members[i], true
	}
	return member{}, false
}

func (m membership) withID(id string) (member, bool) {
	return m.find(func(each member) bool { return each.ID == id })
}

func (m membership) has(id string) bool {
	_, found := m.withID(id)
	return found
}

// addresses returns the members' addresses as a peer list.
func (m membership) addresses() (list []string) {
	for _, each := range m.Members {
		list = append(list, each.Address)
	}
	slices.Sort(list)
	return slices.Compact(list)
}

// IsNodeFolder reports whether dir belongs to a node of a cluster.
func IsNodeFolder(dir string) bool {
	_, err := os.Stat(filepath.Join(dir, identityFile))
	return err == nil
}

// readIdentity returns the zero identity for a folder that has none.
func readIdentity(dir string) (id identity, err error) {
	path := filepath.Join(dir, identityFile)
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return id, nil
	} else if err != nil {
		return id, err
	}
	err = json.Unmarshal(data, &id)
	if id.Format > folderFormat {
		return id, fmt.Errorf("%s has format version %d, and this qengine reads up to version %d: use a newer qengine", path, id.Format, folderFormat)
	}
	if err != nil || id.Format < 1 || id.ID == "" {
		return id, fmt.Errorf("%s is damaged: start this node on an empty folder, and it will catch up from the others", path)
	}
	return id, nil
}

// writeJSON replaces a file atomically and durably.
func writeJSON[T any](path string, v T) error {
	data, err := json.MarshalIndent(v, "", "  ")
	if err != nil {
		return err
	}
	f, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = f.Write(append(data, '\n'))
	if err := errors.Join(err, f.Sync(), f.Close()); err != nil {
		return err
	}
	return renameDurably(path+".new", path)
}

func renameDurably(from, to string) error {
	if err := os.Rename(from, to); err != nil {
		return err
	}
	return syncFolder(filepath.Dir(to))
}

func syncFolder(dir string) error {
	f, err := vfs.Default.OpenDir(dir)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}
