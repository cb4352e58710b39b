package store

import (
	"cmp"
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/queuegraph/qengine/queue"
)

// restoringFile keeps engines out of a folder until all of a backup is in it.
const restoringFile = "RESTORING"

// BelongsInBackup reports whether a key is the engine's, and not a cluster node's own.
func BelongsInBackup(key []byte) bool { return key[0] != 'R' }

// Restore creates a store in dir, which must be missing or empty, and has fill
// commit its keys. After an error the folder is as it was.
func Restore(dir string, fill func(*Store) error) (err error) {
	dir = filepath.Clean(dir)
	_, statErr := os.Stat(dir)
	if err := claim(dir); err != nil {
		return err
	}
	s, err := openDB(dir, Options{}, func(o *pebble.Options) { o.ErrorIfExists = true })
	if err == nil {
		s.batch, s.committer = s.db.NewIndexedBatch(), local{s}
		err = fill(s)
		err = cmp.Or(err, s.Close())
	}
	// A lock or a database means that an engine came between the claim's look and its mark.
	if err != nil && !errors.Is(err, queue.ErrLocked) && !errors.Is(err, queue.ErrConflict) {
		names, _ := otherFiles(dir) // what cannot be removed keeps the mark
		for _, name := range names {
			if os.Remove(filepath.Join(dir, name)) != nil {
				return err
			}
		}
	}
	if markErr := errors.Join(os.Remove(filepath.Join(dir, restoringFile)), syncDir(vfs.Default, dir)); err == nil && markErr != nil {
		return explainOpen(dir, markErr)
	}
	if err != nil && errors.Is(statErr, fs.ErrNotExist) {
		_ = os.Remove(dir) // it goes only if it is empty
	}
	return err
}

// claim marks dir as being restored into, if it holds nothing.
func claim(dir string) error {
	if err := makeDir(vfs.Default, dir); err != nil {
		return explainOpen(dir, err)
	}
	names, err := otherFiles(dir)
	if err == nil && len(names) > 0 {
		return errOccupied(dir, names[0])
	}
	if err == nil {
		var mark *os.File
		if mark, err = os.OpenFile(filepath.Join(dir, restoringFile), os.O_CREATE|os.O_EXCL|os.O_WRONLY, 0o600); err == nil {
			err = errors.Join(mark.Close(), syncDir(vfs.Default, dir))
		}
	}
	switch {
	case errors.Is(err, fs.ErrExist):
		return errOccupied(dir, restoringFile)
	case err != nil:
		return explainOpen(dir, err)
	}
	return nil
}

func errOccupied(dir, name string) error {
	return queue.ErrConflict.Withf("the folder %s is not empty (it holds %s), and a restore never overwrites anything: name a new folder, or move this one away", dir, name)
}

// otherFiles lists dir without the mark, and without what a freshly made file system has.
func otherFiles(dir string) (names []string, err error) {
	entries, err := os.ReadDir(dir)
	for _, e := range entries {
		if e.Name() != restoringFile && e.Name() != "lost+found" {
			names = append(names, e.Name())
		}
	}
	return names, err
}
