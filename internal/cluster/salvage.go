package cluster

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"

	"github.com/hashicorp/raft"

	"github.com/queuegraph/qengine/internal/store"
)

// openStores opens the snapshots and the log of a node's folder, and makes them agree.
func openStores(dir string, logger *slog.Logger) (*snapshotStore, *logStore, error) {
	snapshots, err := openSnapshots(filepath.Join(dir, snapFolder))
	if err != nil {
		return nil, nil, err
	}
	log, err := openLog(filepath.Join(dir, logFolder), logger)
	if err != nil {
		return nil, nil, err
	}
	latest := &raft.SnapshotMeta{}
	if all, _ := snapshots.List(); len(all) > 0 {
		latest = all[0]
	}
	if err := log.follow(latest); err != nil {
		return nil, nil, errors.Join(err, log.db.Close())
	}
	return snapshots, log, nil
}

// Salvaged says how far the data of Salvage reaches. Of two nodes, the one
// with the later term has more, or in the same term the one with the later entry.
type Salvaged struct {
	Node  string `json:"node"`
	Term  uint64 `json:"term"`
	Entry uint64 `json:"entry"`
}

// Salvage writes all that a stopped node has stored, committed or not, into a
// new folder for a single engine. The node's own data stays as it is.
func Salvage(dir, to string, logger *slog.Logger) (result Salvaged, err error) {
	id, err := readIdentity(dir)
	if err != nil {
		return result, err
	}
	if id.Cluster == "" {
		return result, fmt.Errorf("%s is not the data folder of a cluster's node", dir)
	}
	if _, err := os.Lstat(to); !errors.Is(err, fs.ErrNotExist) {
		return result, fmt.Errorf("%s exists already: name a new folder", to)
	}
	lock, err := store.Lock(dir)
	if err != nil {
		return result, err
	}
	defer lock.Close()
	snapshots, log, err := openStores(dir, logger)
	if err != nil {
		return result, err
	}
	defer func() { err = errors.Join(err, log.db.Close()) }()
	latest, _ := snapshots.List()
	if len(latest) == 0 {
		return result, fmt.Errorf("node %s had not received the cluster's data yet: use the folder of another node", id.Node)
	}
	m := &machine{dir: filepath.Join(dir, stateFolder), snapshots: snapshots, logger: logger, changed: func(membership) {}}
	if err := m.rebuild(); err != nil {
		return result, err
	}
	defer func() { err = errors.Join(err, m.close()) }()
	result = Salvaged{Node: id.Node, Term: latest[0].Term, Entry: latest[0].Index}
	for last, _ := log.LastIndex(); result.Entry < last; {
		var entry raft.Log
		if err = log.GetLog(result.Entry+1, &entry); err == nil && entry.Type == raft.LogCommand {
			err = applyCommand(m.replica, &entry)
		}
		if err != nil && !errors.Is(err, errVoid) {
			return result, err
		}
		result.Term, result.Entry = entry.Term, entry.Index
	}
	if err := m.replica.Checkpoint(to); err != nil {
		return result, err
	}
	return result, os.Chmod(to, 0o700)
}
