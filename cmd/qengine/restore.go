package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/queuegraph/qengine/engine"
	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/backup"
	"github.com/queuegraph/qengine/internal/daemon"
	"github.com/queuegraph/qengine/internal/phrase"
)

func newRestoreCommand(a *app) *cobra.Command {
	var dir string
	var onlyCheck bool
	cmd := &cobra.Command{
		Use: "restore FILE", SuggestFor: []string{"import"},
		Short: "Make a data folder from a backup",
		Long: `Make a data folder on this machine from the backup in FILE, or with - from
standard input. It checks every byte and recounts the books, and needs no engine.

The folder must be missing or empty: a restore never overwrites anything, and one
that fails leaves nothing behind. Messages that were acked after the backup was
taken are delivered again.`,
		Example: `  qengine restore monday.qbak --data /var/lib/qengine
  qengine restore monday.qbak --check
  zstd -dc monday.qbak.zst | qengine restore -`,
		Args: takes("FILE"),
		RunE: func(cmd *cobra.Command, args []string) error {
			switch given := cmd.Flags().Changed; {
			case given("server"):
				return usagef("restore talks to no engine: run it where the engine is to run, with --data")
			case onlyCheck && given("data"):
				return usagef("--check writes no folder: leave out --data")
			case onlyCheck:
				info, err := readBackup(cmd.Context(), args[0], "Checking", backup.Check)
				if err != nil {
					return err
				}
				return a.show(info, fmt.Sprintf("The backup is whole: %s.\n", describeBackup(info)))
			}
			info, err := readBackup(cmd.Context(), args[0], "Restoring", func(r io.Reader) (graph.BackupInfo, error) {
				return engine.Restore(cmd.Context(), r, dir)
			})
			if err != nil {
				return err
			}
			return a.show(info, fmt.Sprintf("Restored %s.\nStart it with: %s\n", describeBackup(info), phrase.Command("serve --data", dir)))
		},
	}
	cmd.Flags().SortFlags = false
	cmd.Flags().StringVar(&dir, "data", "./"+daemon.DefaultDataDir, "the new data folder, `DIR`")
	cmd.Flags().BoolVar(&onlyCheck, "check", false, "only check the backup's checksums, and write nothing")
	_ = cmd.MarkFlagDirname("data")
	return cmd
}

func readBackup(ctx context.Context, name, label string, read func(io.Reader) (graph.BackupInfo, error)) (info graph.BackupInfo, err error) {
	file := os.Stdin
	if name != "-" {
		if file, err = os.Open(name); err != nil {
			return info, err
		}
		defer file.Close()
	} else if isTerminal(file) {
		return info, usagef("with - the backup comes from standard input: pipe it in, or name its file")
	}
	var size int64
	if stat, err := file.Stat(); err == nil && stat.IsDir() {
		return info, usagef("%s is a folder: name the file that `qengine backup` has written, and the new folder with --data", name)
	} else if err == nil {
		size = stat.Size()
	}
	// Through a pipe, so that an interrupt also ends a read that waits for input.
	in, sink := io.Pipe()
	defer in.Close()
	defer context.AfterFunc(ctx, func() { sink.CloseWithError(ctx.Err()) })()
	counted := &meter{Writer: sink}
	go func() {
		_, err := io.Copy(counted, file)
		sink.CloseWithError(err)
	}()
	defer counted.show(label, size, "waiting for input, or recounting the books")()
	if info, err = read(in); errors.Is(err, context.Canceled) {
		err = interruption{"interrupted: nothing was restored"}
	}
	return info, err
}
