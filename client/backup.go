package client

import (
	"context"
	"fmt"
	"io"
	"time"

	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/backup"
	"github.com/queuegraph/qengine/internal/wire"
)

// Backup writes a copy of the engine as it is at one moment to w, and checks it
// on the way. It needs the admin right. The engine goes on meanwhile. If it
// restarts, or w blocks for two minutes, the backup fails. It neither syncs nor closes w.
func (c *Client) Backup(ctx context.Context, w io.Writer) (graph.BackupInfo, error) {
	cursor, err := ask[wire.BackupCursor](ctx, c, wire.VerbOpenBackup, "", nothing{})
	if err != nil {
		return graph.BackupInfo{}, err
	}
	defer func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 2*time.Second)
		defer cancel()
		_ = tell(ctx, c, wire.VerbCloseBackup, "", cursor) // otherwise the engine ends it by itself
	}()
	d := &download{fetch: func() ([]byte, error) {
		reply, err := callVerb(ctx, c, wire.VerbReadBackup, "", cursor)
		if err != nil {
			return nil, err
		}
		part := reply.Bytes()
		cursor.Offset += int64(len(part))
		if _, err := w.Write(part); err != nil {
			return nil, fmt.Errorf("writing the backup: %w", err)
		}
		return part, reply.Err()
	}}
	info, err := backup.Check(d)
	if d.err != nil {
		return graph.BackupInfo{}, d.err
	}
	return info, err
}

// A download reads parts until one is empty.
type download struct {
	fetch func() ([]byte, error)
	part  []byte
	err   error
}

func (d *download) Read(p []byte) (int, error) {
	if len(d.part) == 0 {
		if d.part, d.err = d.fetch(); len(d.part) == 0 {
			return 0, io.EOF
		}
	}
	n := copy(p, d.part)
	d.part = d.part[n:]
	return n, nil
}
