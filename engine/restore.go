package engine

import (
	"cmp"
	"context"
	"errors"
	"io"
	"time"

	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/backup"
	"github.com/queuegraph/qengine/internal/core"
	"github.com/queuegraph/qengine/internal/store"
)

// Restore makes dir a data folder from a backup, checks every byte and recounts
// the books, and returns once all of it is synced. Opening the folder is then
// like restarting the engine after a crash at the moment of the backup.
//
// dir must be missing or empty: any other gets ErrConflict. A backup that is
// damaged or cut short gets ErrInvalid. After an error dir is as it was.
func Restore(ctx context.Context, r io.Reader, dir string) (graph.BackupInfo, error) {
	if dir == "" {
		return graph.BackupInfo{}, ErrInvalid.Withf("the data folder is missing: name one")
	}
	in, err := backup.NewReader(r)
	if err != nil {
		return graph.BackupInfo{}, err
	}
	if in.StoreFormat > store.FormatVersion {
		return graph.BackupInfo{}, ErrInvalid.Withf("the backup has format version %d, and this qengine reads up to version %d: use a newer qengine", in.StoreFormat, store.FormatVersion)
	}
	if err := store.Restore(dir, func(s *store.Store) error {
		if err := loadBackup(ctx, in, s); err != nil {
			return err
		}
		return auditRestored(ctx, s, in.EngineID)
	}); err != nil {
		return graph.BackupInfo{}, err
	}
	return in.BackupInfo, nil
}

func loadBackup(ctx context.Context, in *backup.Reader, s *store.Store) error {
	for {
		key, value, err := in.Next()
		if errors.Is(err, io.EOF) {
			return s.Commit()()
		}
		if err == nil {
			err = cmp.Or(ctx.Err(), s.Set(key, value))
		}
		if err == nil && s.Pending() >= 4*backupPartBytes {
			err = s.Commit()()
		}
		if err != nil {
			return err
		}
	}
}

// auditRestored recovers as Open will, and recounts. None of that is committed.
func auditRestored(ctx context.Context, s *store.Store, engineID string) error {
	memory, found := store.NewMemory(), ""
	if err := core.Guard(func() {
		c := core.Open(s, memory, core.Options{}, time.Now().UnixNano(), "new")
		c.Book()
		c.Flush()
		found = c.EngineID()
	}); err != nil {
		return err
	}
	audit, err := core.Audit(s, memory, ctx.Err)
	switch {
	case err != nil:
		return err
	case found != engineID:
		return ErrInvalid.Withf("the backup does not hold the engine that it names: use another")
	case !audit.Balanced:
		return ErrInvalid.Withf("the backup is whole, but its books do not balance: %s: use an earlier one", audit.Problems[0])
	}
	return nil
}
