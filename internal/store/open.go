package store

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/queuegraph/qengine/queue"
)

// clusterFile marks the folder of a node, which a single engine must leave alone.
const clusterFile = "cluster.json"

// Open opens or creates the store in dir.
func Open(dir string, options Options) (*Store, error) {
	files := cmp.Or(options.FS, vfs.Default)
	if _, err := files.Stat(files.PathJoin(dir, clusterFile)); err == nil {
		return nil, queue.ErrStore.Withf("the data folder %s belongs to a node of a cluster: start it with --node, --cluster and --peers", dir)
	}
	if _, err := files.Stat(files.PathJoin(dir, restoringFile)); err == nil {
		return nil, queue.ErrStore.Withf("a restore into %s has not finished: wait for it, or delete the folder and restore again", dir)
	}
	s, err := openDB(dir, options, func(*pebble.Options) {})
	if err != nil {
		return nil, err
	}
	s.batch, s.committer = s.db.NewIndexedBatch(), local{s}
	if err := s.checkFormat(); err != nil {
		_ = s.Close() // the first error says more
		return nil, explainOpen(dir, err)
	}
	return s, nil
}

// openDB returns a Store that has neither a batch nor a committer, and is closed by closeDB.
func openDB(dir string, options Options, adjust func(*pebble.Options)) (*Store, error) {
	s := &Store{dir: dir, fs: cmp.Or(options.FS, vfs.Default), health: newHealth(options.Logger)}
	s.fuse = newFuse(s.fs, dir, s.health)
	if err := s.guard(func() error { return s.openPebble(adjust) }); err != nil {
		err = cmp.Or(s.Err(), err)
		_ = s.closeDB() // the first error says more
		return nil, explainOpen(dir, err)
	}
	s.startReclaimer()
	return s, nil
}

func (s *Store) closeDB() error {
	defer s.await()()
	s.reclaimer.close()
	var errs []error
	if s.db != nil {
		errs = append(errs, s.guard(s.db.Close))
	}
	errs = append(errs, s.fuse.witness.close())
	if s.lock != nil {
		errs = append(errs, s.lock.Close())
	}
	return cmp.Or(s.Err(), errors.Join(errs...))
}

func (s *Store) openPebble(adjust func(*pebble.Options)) (err error) {
	if err := makeDir(s.fs, s.fuse.dir); err != nil {
		return err
	}
	// The lock comes first, so that the witness never looks at files that are being written.
	if s.lock, err = pebble.LockDirectory(s.dir, s.fs); err != nil {
		return err
	}
	if err := s.checkMarker(); err != nil {
		return err
	}
	if err := s.fuse.witness.check(); err != nil {
		return err
	}
	options := s.pebbleOptions()
	adjust(options)
	options.FS, options.Lock = s.fuse, s.lock
	s.throttle.mostLevels, s.throttle.compacted = int32(options.L0StopWritesThreshold-stallMargin), make(chan struct{}, 1)
	defer s.await()() // opening flushes the log
	s.db, err = pebble.Open(s.dir, options)
	return err
}

// checkMarker refuses data without the file that names its manifest. Pebble would start afresh, and delete the tables.
func (s *Store) checkMarker() error {
	names, err := s.fs.List(s.dir)
	hasData := slices.ContainsFunc(names, func(name string) bool { return isTable(name) || isLog(name) })
	if hasData && !slices.ContainsFunc(names, isMarker) {
		return queue.ErrStore.Withf("the data folder %s has data files, and its file %s* is missing: restore a backup, or use an empty folder", s.dir, markerPrefix)
	}
	return err
}

// makeDir syncs every parent that gets a new folder, since a power cut could otherwise take the whole store.
func makeDir(files vfs.FS, name string) error {
	var parents []string
	for dir := name; dir != files.PathDir(dir); dir = files.PathDir(dir) {
		if _, err := files.Stat(dir); !errors.Is(err, fs.ErrNotExist) {
			break
		}
		parents = append(parents, files.PathDir(dir))
	}
	if err := files.MkdirAll(name, 0o700); err != nil {
		return err
	}
	for _, parent := range parents {
		if err := syncDir(files, parent); err != nil {
			return err
		}
	}
	return nil
}

func explainOpen(dir string, err error) error {
	switch {
	case errors.As(err, new(*queue.Error)):
		return err
	case errors.Is(err, syscall.EAGAIN), strings.Contains(err.Error(), "lock held by current process"),
		strings.Contains(err.Error(), "being used by another process"):
		return queue.ErrLocked.Withf("the data folder %s is in use by another engine: stop that one, or use another folder", dir)
	case errors.Is(err, pebble.ErrDBAlreadyExists):
		return errOccupied(dir, "a store")
	case pebble.IsCorruptionError(err):
		return queue.ErrStore.Withf("the data folder %s is corrupt: restore a backup: %v", dir, err)
	case errors.Is(err, fs.ErrPermission):
		return queue.ErrStore.Withf("cannot open the data folder %s: %v: give this user the right to write there, or use another folder", dir, err)
	}
	return queue.ErrStore.Withf("cannot open the data folder %s: %v", dir, err)
}

func (s *Store) checkFormat() error {
	value, err := s.Get(formatKey)
	if err != nil {
		return err
	}
	if value != nil {
		if version, err := strconv.Atoi(string(value)); err != nil || version < 1 || version > FormatVersion {
			return queue.ErrStore.Withf("the data folder %s has format version %.20s, and this qengine reads up to version %d: use a newer qengine", s.dir, value, FormatVersion)
		}
		return nil
	}
	empty := true
	if err := s.Scan(nil, nil, func(_, _ []byte) bool { empty = false; return false }); err != nil {
		return err
	}
	if !empty {
		return queue.ErrStore.Withf("the folder %s holds a database that is not qengine's: use an empty folder", s.dir)
	}
	return s.Set(formatKey, fmt.Append(nil, FormatVersion)) // the first commit carries it
}
