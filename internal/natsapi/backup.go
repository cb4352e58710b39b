package natsapi

import (
	"context"
	"crypto/rand"
	"errors"
	"io"
	"sync"
	"time"

	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/access"
	"github.com/queuegraph/qengine/internal/wire"
	"github.com/queuegraph/qengine/queue"
)

// A backup pins disk space, so there are few, and one that nobody reads ends.
const (
	mostBackups     = 4
	backupIdle      = 2 * time.Minute
	backupPartBytes = 512 << 10
)

type backupSource interface {
	Backup(ctx context.Context, w io.Writer) (graph.BackupInfo, error)
}

// backups are those under way. The caller pulls each, so it goes at the caller's pace.
type backups struct {
	service *Service
	mu      sync.Mutex
	open    map[string]*openBackup
}

type openBackup struct {
	user   string
	stream *io.PipeReader
	idle   *time.Timer

	mu   sync.Mutex
	last []byte // which begins at offset
	// offset is of the last read.
	offset int64
}

func (s *Service) addBackupVerbs() {
	b := &backups{service: s, open: map[string]*openBackup{}}
	s.verbs[wire.VerbOpenBackup] = wholeEngine(b.begin)
	s.verbs[wire.VerbReadBackup] = b.verb(func(o *openBackup, at wire.BackupCursor) ([]byte, error) {
		o.idle.Reset(backupIdle)
		return o.read(at.Offset, min(backupPartBytes, s.nc.MaxPayload()))
	})
	s.verbs[wire.VerbCloseBackup] = b.verb(func(_ *openBackup, at wire.BackupCursor) ([]byte, error) {
		b.end(at.ID)
		return []byte("{}"), nil
	})
}

func (b *backups) begin(_ context.Context, u *access.User) (wire.BackupCursor, error) {
	if err := u.CheckAdmin(); err != nil {
		return wire.BackupCursor{}, err
	}
	s := b.service
	source, able := s.engine.(backupSource)
	if !able {
		return wire.BackupCursor{}, queue.ErrInvalid.Withf("this engine takes no backups")
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.open) == mostBackups {
		return wire.BackupCursor{}, queue.ErrLimit.Withf("%d backups are under way, which is the limit: wait for one to end. One that nobody reads ends after %s", mostBackups, backupIdle)
	}
	id := rand.Text()
	stream, sink := io.Pipe()
	b.open[id] = &openBackup{user: u.Name, stream: stream, idle: time.AfterFunc(backupIdle, func() { b.end(id) })}
	go func() {
		defer context.AfterFunc(s.serving, func() { b.end(id) })()
		_, err := source.Backup(s.serving, sink)
		sink.CloseWithError(err)
	}()
	s.Logger.Info("a backup has begun", "user", u.Name)
	return wire.BackupCursor{ID: id}, nil
}

func (b *backups) verb(run func(*openBackup, wire.BackupCursor) ([]byte, error)) verb {
	return verb{run: func(_ context.Context, u *access.User, _ string, body []byte) ([]byte, error) {
		if err := u.CheckAdmin(); err != nil {
			return nil, err
		}
		var at wire.BackupCursor
		if err := wire.ParseJSON(body, &at); err != nil {
			return nil, err
		}
		b.mu.Lock()
		o := b.open[at.ID]
		b.mu.Unlock()
		if o == nil || o.user != u.Name {
			return nil, errBackupGone()
		}
		return run(o, at)
	}}
}

func errBackupGone() error {
	return queue.ErrInvalid.Withf("that backup is no longer under way: the engine has restarted, or it was not read for %s: take another", backupIdle)
}

func (b *backups) end(id string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if o := b.open[id]; o != nil {
		delete(b.open, id)
		o.idle.Stop()
		o.stream.Close()
	}
}

func (o *openBackup) read(offset, most int64) ([]byte, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	switch next := o.offset + int64(len(o.last)); offset {
	case next:
	case o.offset:
		return o.last, nil
	default:
		return nil, queue.ErrInvalid.Withf("a backup is read in order: ask for offset %d", next)
	}
	part := make([]byte, most)
	n, err := io.ReadFull(o.stream, part)
	switch {
	case err == nil, errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		o.last, o.offset = part[:n], offset
		return o.last, nil
	case errors.Is(err, io.ErrClosedPipe):
		return nil, errBackupGone()
	}
	return nil, err
}
