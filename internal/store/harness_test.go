package store_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/queuegraph/qengine/engine"
	"github.com/queuegraph/qengine/internal/onstore"
	"github.com/queuegraph/qengine/internal/sim"
	"github.com/queuegraph/qengine/internal/store"
	"github.com/queuegraph/qengine/queue"
)

const dir = "data"

// A rig is an engine on a store that the test can reach.
type rig struct {
	*engine.Engine
	store *store.Store
	t     *testing.T
	ctx   context.Context
}

func tryOpen(t *testing.T, files vfs.FS, options engine.Options) (*rig, error) {
	s, err := store.Open(dir, store.Options{FS: files})
	if err != nil {
		return nil, err
	}
	e, err := onstore.Open[*engine.Engine](s, options)
	if err != nil {
		return nil, err
	}
	return newRig(t, e, s), nil
}

func newRig(t *testing.T, e *engine.Engine, s *store.Store) *rig {
	ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
	t.Cleanup(func() {
		cancel()
		_ = e.Close() // many tests break it
	})
	return &rig{e, s, t, ctx}
}

// open returns an engine that has the queue "jobs".
func open(t *testing.T, files vfs.FS, options ...engine.Options) *rig {
	t.Helper()
	r, err := tryOpen(t, files, append(options, engine.Options{})[0])
	ok(t, err)
	if _, err := r.Queue(r.ctx, "jobs"); err != nil {
		ok(t, r.DeclareQueue(r.ctx, "jobs", queue.Config{AckWait: time.Hour}))
	}
	return r
}

// crash cuts the power, and opens what is left of the disk.
func (r *rig) crash(disk *sim.Disk, keep int) (*rig, *sim.Disk) {
	r.t.Helper()
	disk = disk.Crash(keep)
	_ = r.Close() // its disk is gone
	return open(r.t, disk), disk
}

func body(number, size int) []byte { return fmt.Appendf(nil, "%-*d", size, number) }

func (r *rig) publish(body []byte) error {
	_, err := r.Publish(r.ctx, "jobs", queue.Message{Body: body})
	return err
}

// contents returns a queue's bodies without their padding.
func (r *rig) contents(name string) (bodies []string, err error) {
	entries, err := r.entries(name)
	for _, e := range entries {
		bodies = append(bodies, strings.TrimRight(string(e.Body), " "))
	}
	return bodies, err
}

func (r *rig) entries(name string) (entries []queue.Entry, err error) {
	for from := queue.Position(0); ; {
		page, err := r.Peek(r.ctx, name, queue.PeekOptions{Lent: true, Count: 1000, From: from})
		if entries, from = append(entries, page.Entries...), page.Next; from == 0 {
			return entries, err
		}
	}
}

// holds demands that "jobs" begins with the bodies from 0 to count, and that the books balance.
func (r *rig) holds(count int) {
	r.t.Helper()
	bodies, err := r.contents("jobs")
	ok(r.t, err)
	for i := range count {
		if i >= len(bodies) || bodies[i] != fmt.Sprint(i) {
			r.t.Fatalf("%d messages were confirmed, and the queue holds %.200q", count, bodies)
		}
	}
	if audit, err := r.Audit(r.ctx); err != nil || !audit.Balanced {
		r.t.Fatal(err, audit.Problems)
	}
}

func (r *rig) consume(config engine.ConsumerConfig) *engine.Consumer {
	r.t.Helper()
	c, err := r.Consume(r.ctx, "jobs", config)
	ok(r.t, err)
	return c
}

func (r *rig) next(c *engine.Consumer) *engine.Delivery {
	r.t.Helper()
	d, err := c.Next(r.ctx)
	ok(r.t, err)
	return d
}

func (r *rig) ack(count int) {
	r.t.Helper()
	c := r.consume(engine.ConsumerConfig{Credit: 4})
	for range count {
		ok(r.t, r.next(c).ConfirmAck(r.ctx))
	}
	ok(r.t, c.Close())
}

func (r *rig) eventually(what string, holds func() bool) {
	r.t.Helper()
	for poll := time.Tick(10 * time.Millisecond); !holds(); {
		select {
		case <-poll:
		case <-r.ctx.Done():
			r.t.Fatalf("it never happened that %s", what)
		}
	}
}

func ok(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func fails(t *testing.T, err, want error, words ...string) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got %v, want %v", err, want)
	}
	for _, word := range words {
		if !strings.Contains(err.Error(), word) {
			t.Fatalf("%q does not say %q", err, word)
		}
	}
}
