package engine_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/queuegraph/qengine/engine"
	"github.com/queuegraph/qengine/internal/backup"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

type backupRig struct{ *testing.T }

func (t backupRig) ok(err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (t backupRig) open(dir string) *engine.Engine {
	e, err := engine.Open(dir, engine.Options{InMemory: dir == ""})
	t.ok(err)
	t.Cleanup(func() { _ = e.Close() })
	return e
}

func numbered(n int) queue.Message {
	return queue.Message{Body: fmt.Appendf(nil, "%-*d", 1+n%3*20_000, n)}
}

// loaded returns an engine whose messages, from 0 to count, lie in orders, packing and a consumer's hand.
func (t backupRig) loaded(count int) *engine.Engine {
	e, ctx := t.open(""), t.Context()
	t.ok(errors.Join(
		e.DeclareQueue(ctx, "orders", queue.Config{}), e.DeclareQueue(ctx, "packing", queue.Config{}), e.DeclareQueue(ctx, "volatile", queue.Config{Memory: true}),
		e.DeclareSelector(ctx, selector.Config{Name: "pack", From: "orders", Move: "packing", Credit: 5}),
	))
	_, err := e.Consume(ctx, "packing", engine.ConsumerConfig{Credit: 2})
	t.ok(err)
	_, err = e.Publish(ctx, "volatile", queue.Message{})
	t.ok(err)
	for n := range count {
		_, err := e.Publish(ctx, "orders", numbered(n))
		t.ok(err)
	}
	return e
}

func (t backupRig) take(e *engine.Engine) []byte {
	var file bytes.Buffer
	_, err := e.Backup(t.Context(), &file)
	t.ok(err)
	return file.Bytes()
}

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }

func TestBackupIsOneMomentWhileTheEngineServes(tt *testing.T) {
	const count = 200
	t, ctx := backupRig{tt}, tt.Context()
	e := t.loaded(count)
	var file bytes.Buffer
	largest := 0
	info, err := e.Backup(ctx, writerFunc(func(p []byte) (int, error) {
		// Between its parts, everything that it has yet to read goes.
		t.ok(errors.Join(e.DeleteQueue(ctx, "orders", queue.DeleteOptions{Discard: true}), e.DeclareQueue(ctx, "orders", queue.Config{})))
		_, err := e.Publish(ctx, "orders", numbered(count))
		t.ok(err)
		largest = max(largest, len(p))
		return file.Write(p)
	}))
	t.ok(err)
	if info.Messages != count || info.Queues != 4 || info.Bytes != int64(file.Len()) || info.EngineID != e.ID() || largest > file.Len()/2 {
		t.Fatalf("%+v, for %d bytes in parts of up to %d", info, file.Len(), largest)
	}

	dir := filepath.Join(t.TempDir(), "new", "data")
	restored, err := engine.Restore(ctx, &file, dir)
	if err != nil || restored != info {
		t.Fatalf("restored %+v, %v", restored, err)
	}
	c, err := t.open(dir).Consume(ctx, "packing", engine.ConsumerConfig{Credit: 1})
	t.ok(err)
	for n := range count {
		d, err := c.Next(ctx)
		if err != nil || !bytes.Equal(d.Body, numbered(n).Body) {
			t.Fatalf("message %d is wrong: %v", n, err)
		}
		t.ok(d.Ack())
	}
}

func TestBackupEnds(tt *testing.T) {
	t := backupRig{tt}
	e := t.loaded(150)
	if _, err := e.Backup(t.Context(), writerFunc(func([]byte) (int, error) { return 0, io.ErrShortWrite })); !errors.Is(err, io.ErrShortWrite) {
		t.Errorf("with a failed write: %v", err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	if _, err := e.Backup(ctx, writerFunc(func(p []byte) (int, error) { cancel(); return len(p), nil })); !errors.Is(err, context.Canceled) {
		t.Errorf("with its context: %v", err)
	}
	// Close does not wait for a writer.
	if _, err := e.Backup(t.Context(), writerFunc(func(p []byte) (int, error) { return len(p), e.Close() })); !errors.Is(err, engine.ErrClosed) {
		t.Errorf("with the engine: %v", err)
	}
}

func TestRestoreNeverOverwrites(tt *testing.T) {
	t := backupRig{tt}
	file, running, other := t.take(t.loaded(3)), t.TempDir(), t.TempDir()
	e, notes := t.open(running), filepath.Join(other, "notes")
	t.ok(os.WriteFile(notes, []byte("mine"), 0o600))
	for _, dir := range []string{running, other} {
		if _, err := engine.Restore(t.Context(), bytes.NewReader(file), dir); !errors.Is(err, engine.ErrConflict) {
			t.Errorf("into %s: %v", dir, err)
		}
	}
	t.ok(e.Close())
	if left, _ := os.ReadDir(other); len(left) != 1 || t.open(running).ID() != e.ID() {
		t.Errorf("the folders have changed: %v", left)
	}
}

func TestNoEngineOpensAHalfRestoredFolder(tt *testing.T) {
	t := backupRig{tt}
	file, dir := t.take(t.loaded(30)), t.TempDir()
	var refused atomic.Bool
	// The reader is asked once more after the last byte.
	_, err := engine.Restore(t.Context(), io.MultiReader(bytes.NewReader(file), readerFunc(func([]byte) (int, error) {
		_, err := engine.Open(dir, engine.Options{})
		refused.Store(err != nil && strings.Contains(err.Error(), "has not finished"))
		return 0, io.EOF
	})), dir)
	if err != nil || !refused.Load() {
		t.Errorf("refused: %t, %v", refused.Load(), err)
	}
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

// rewrite returns a backup whose checksums are right, without the keys of one kind.
func (t backupRig) rewrite(file []byte, without byte, newer int) []byte {
	in, err := backup.NewReader(bytes.NewReader(file))
	t.ok(err)
	var out bytes.Buffer
	in.StoreFormat += newer
	w := backup.NewWriter(&out, in.Header)
	for key, value, err := in.Next(); err == nil; key, value, err = in.Next() {
		if key[0] != without {
			t.ok(w.Put(key, value))
		}
	}
	_, err = w.Finish()
	t.ok(err)
	return out.Bytes()
}

func TestRestoreRefusesABadBackupAndLeavesNothing(tt *testing.T) {
	t := backupRig{tt}
	file := t.take(t.loaded(30))
	flipped := bytes.Clone(file)
	flipped[len(file)-100] ^= 1
	for words, bad := range map[string][]byte{
		"checksum is wrong":   flipped,
		"cut short":           file[:len(file)-8],
		"not a backup":        []byte("queues: {}"),
		"its body is missing": t.rewrite(file, 'b', 0),
		"use a newer qengine": t.rewrite(file, 0, 1),
	} {
		parent := t.TempDir()
		_, err := engine.Restore(t.Context(), bytes.NewReader(bad), filepath.Join(parent, "data"))
		if left, _ := os.ReadDir(parent); !errors.Is(err, engine.ErrInvalid) || !strings.Contains(err.Error(), words) || len(left) > 0 {
			t.Errorf("want %q, got %v, and %v is left", words, err, left)
		}
	}
}
