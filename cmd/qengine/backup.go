package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"

	"github.com/queuegraph/qengine/client"
	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/phrase"
	"github.com/queuegraph/qengine/internal/progress"
)

func newBackupCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use: "backup FILE", SuggestFor: []string{"dump", "export", "snapshot"},
		Short: "Copy a running engine to a file",
		Long: `Write a copy of the engine, as it is at one moment, to FILE on this machine: the
graph, the users, the books, and every message but those of memory queues. The
engine goes on serving. It needs the admin right.

FILE must not exist, and appears only once it is whole, checked and synced.
With - the backup goes to standard output.`,
		Example: `  qengine backup monday.qbak
  qengine backup --server nats://broker:4222 - | zstd > monday.qbak.zst`,
		Args: takes("FILE"),
		RunE: func(cmd *cobra.Command, args []string) error {
			ctx, name := cmd.Context(), args[0]
			switch _, err := os.Lstat(name); {
			case name == "-" && (a.out.terminal || a.json):
				return usagef("with - the backup itself is the output: send it to a file or a pipe, and leave out --json")
			case name != "-" && err == nil:
				return errExists(name)
			}
			return a.withStats(ctx, func(c *client.Client, stats *graph.Stats) error {
				var info graph.BackupInfo
				take := func(w io.Writer) (err error) {
					counted := &meter{Writer: w}
					defer counted.show("Backing up", backupBytes(stats), "waiting for the engine")()
					info, err = c.Backup(ctx, counted)
					return err
				}
				if name == "-" {
					return take(os.Stdout)
				}
				if err := createWhole(name, take); errors.Is(err, context.Canceled) {
					return interruption{"interrupted: no backup was written"}
				} else if err != nil {
					return err
				}
				return a.show(info, fmt.Sprintf("Backed up %s to %s.\n", describeBackup(info), name))
			})
		},
	}
}

func errExists(name string) error {
	return fmt.Errorf("%s exists, and a backup never overwrites anything: name a new file", name)
}

// createWhole gives the file its name only once all of it is durable.
func createWhole(name string, write func(io.Writer) error) error {
	file, err := os.CreateTemp(filepath.Dir(name), filepath.Base(name)+".partial-*")
	if path := new(fs.PathError); errors.As(err, &path) {
		return fmt.Errorf("cannot write to the folder %s: %w", filepath.Dir(name), path.Err)
	} else if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	if err = write(file); err == nil {
		err = file.Sync()
	}
	if closeErr := file.Close(); err != nil || closeErr != nil {
		return errors.Join(err, closeErr)
	}
	// A link refuses to replace a file. Where there are no links, a look has to do.
	if os.Link(file.Name(), name) != nil {
		if _, err := os.Lstat(name); err == nil {
			return errExists(name)
		}
		if err := os.Rename(file.Name(), name); err != nil {
			return err
		}
	}
	if dir, err := os.Open(filepath.Dir(name)); err == nil {
		defer dir.Close()
		_ = dir.Sync() // not every system can sync a folder
	}
	return nil
}

// backupBytes guesses the size of a backup from the messages that it will hold.
func backupBytes(stats *graph.Stats) (bytes int64) {
	const envelope = 50
	for _, q := range stats.Queues {
		if count := q.Waiting + q.Outstanding; count > 0 && !q.Config.Memory {
			bytes += (count - q.Borrowed + q.History) * (q.Bytes/count + envelope)
		}
	}
	return bytes
}

func describeBackup(info graph.BackupInfo) string {
	return fmt.Sprintf("%s in %s (%s, as of %s)", phrase.Count(info.Messages, "message"), phrase.Count(info.Queues, "queue"),
		phrase.Bytes(info.Bytes), info.Time.Format(time.RFC3339))
}

// A meter counts the bytes that are written to it.
type meter struct {
	io.Writer
	bytes atomic.Int64
}

func (m *meter) Write(p []byte) (int, error) {
	m.bytes.Add(int64(len(p)))
	return m.Writer.Write(p)
}

// show shows the count on a terminal until stop is called. total is 0 if it is not known.
func (m *meter) show(label string, total int64, ifStalled string) (stop func()) {
	return progress.Start(os.Stderr, progress.Task{Label: label, Unit: progress.Bytes, Poll: func(context.Context) progress.State {
		state := progress.Part(m.bytes.Load(), total)
		state.IfStalled = ifStalled
		return state
	}})
}
