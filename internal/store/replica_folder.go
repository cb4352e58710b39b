package store

import (
	"errors"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// ownFile matches the files of a store, and nothing that a user may keep beside them.
var ownFile = regexp.MustCompile(`^(\d{6,}\.(sst|blob|log)|(MANIFEST|OPTIONS)-\d{6,}|marker\.(manifest|format-version)\..+|SYNCED)$`)

// Exists reports whether dir holds a store. It changes nothing.
func Exists(dir string) (bool, error) {
	entries, err := os.ReadDir(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	return slices.ContainsFunc(entries, func(e fs.DirEntry) bool { return strings.HasPrefix(e.Name(), "marker.manifest.") }), err
}

// Remove deletes the store in dir, which must not be open, and leaves other files alone.
func Remove(dir string) error {
	entries, err := os.ReadDir(dir)
	for _, e := range entries {
		if ownFile.MatchString(e.Name()) {
			err = errors.Join(err, os.Remove(filepath.Join(dir, e.Name())))
		}
	}
	return err
}

// Lock keeps every other engine and node out of dir, until the result is closed.
func Lock(dir string) (io.Closer, error) {
	var lock io.Closer
	err := os.MkdirAll(dir, 0o700)
	if err == nil {
		lock, err = vfs.Default.Lock(filepath.Join(dir, "LOCK"))
	}
	if err != nil {
		return nil, explainOpen(dir, err)
	}
	return lock, nil
}

// CheckpointFolder makes to a checkpoint of the single engine's store in dir.
func CheckpointFolder(dir, to string, logger *slog.Logger) error {
	s, err := Open(dir, Options{Logger: logger})
	if err != nil {
		return err
	}
	return errors.Join((&Replica{base: s}).Checkpoint(to), s.Close())
}

// CloneCheckpoint makes to a copy of a checkpoint that can be opened and written without changing the original.
func CloneCheckpoint(from, to string) error {
	entries, err := os.ReadDir(from)
	if err == nil {
		err = os.MkdirAll(to, 0o700)
	}
	for _, e := range entries {
		if err != nil {
			break
		}
		clone := vfs.Copy
		if kind := filepath.Ext(e.Name()); kind == ".sst" || kind == ".blob" { // which never change
			clone = vfs.LinkOrCopy
		}
		err = clone(vfs.Default, filepath.Join(from, e.Name()), filepath.Join(to, e.Name()))
	}
	return err
}
