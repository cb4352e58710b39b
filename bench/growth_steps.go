package main

import (
	"cmp"
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strconv"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/queuegraph/qengine/engine"
	"github.com/queuegraph/qengine/internal/workload"
	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

const (
	// settleTime lets compactions end before idleness or disk space is measured.
	settleTime = 5 * time.Second
	idleTime   = 10 * time.Second
)

// A step is one process of a growth measurement.
type step struct {
	*engine.Engine
	reading
	dir string
	n   int
}

func runGrowthStep(ctx context.Context, args []string) (err error) {
	run := map[string]func(*step, context.Context) error{
		"fill": (*step).fill, "drain": (*step).drain, "features": (*step).features, "idle": (*step).idleGraph, "straggler": (*step).straggler,
	}[args[0]]
	if run == nil || len(args) != 3 {
		return fmt.Errorf("unexpected arguments %q; try -help", args)
	}
	s := &step{dir: args[1]}
	if s.n, err = strconv.Atoi(args[2]); err != nil {
		return err
	}
	start := time.Now()
	if s.Engine, err = engine.Open(s.dir, engine.Options{}); err != nil {
		return err
	}
	s.Open = time.Since(start)
	if err := s.DeclareQueue(ctx, "q", queue.Config{Limit: 1 << 40, LimitBytes: 1 << 50, AckWait: time.Hour, DedupeWindow: time.Hour}); err != nil {
		return err
	}
	start = time.Now()
	if err := run(s, ctx); err != nil {
		return err
	}
	s.Elapsed = time.Since(start)
	_, s.Resident = usage()
	return errors.Join(json.NewEncoder(os.Stdout).Encode(s.reading), syscall.Kill(os.Getpid(), syscall.SIGKILL))
}

// publish pipelines n numbered messages, each adjusted by edit.
func (s *step) publish(ctx context.Context, n int, edit func(i int, m *queue.Message)) error {
	noise, pending := randomBytes(1<<20+bodySize), make([]engine.Pending, workload.Window)
	m := queue.Message{Body: make([]byte, bodySize)}
	for i := range n + len(pending) {
		slot := &pending[i%len(pending)]
		if i >= len(pending) {
			if _, err := slot.Wait(ctx); err != nil {
				return err
			}
		}
		if i < n {
			copy(m.Body, noise[i*bodySize%(1<<20):])
			binary.BigEndian.PutUint64(m.Body, uint64(i))
			edit(i, &m)
			*slot = s.PublishAsync(ctx, "q", m)
		}
	}
	return nil
}

func plain(int, *queue.Message) {}

// consume takes n messages, which must come in order, and acks those that keep does not claim.
func (s *step) consume(ctx context.Context, n int, keep func(i int) bool) error {
	c, err := s.Consume(ctx, "q", engine.ConsumerConfig{Credit: workload.Window})
	for i := 0; i < n && err == nil; i++ {
		var d *engine.Delivery
		switch d, err = c.Next(ctx); {
		case err != nil:
		case binary.BigEndian.Uint64(d.Body) != uint64(i):
			err = fmt.Errorf("message %d came in place of %d", binary.BigEndian.Uint64(d.Body), i)
		case keep(i):
		case i == n-1:
			err = d.ConfirmAck(ctx)
		default:
			err = d.Ack()
		}
	}
	return err
}

func (s *step) fill(ctx context.Context) error { return s.publish(ctx, s.n, plain) }

func (s *step) drain(ctx context.Context) error {
	return s.consume(ctx, s.n, func(int) bool { return false })
}

func (s *step) features(ctx context.Context) error {
	scatter := func(i int) uint64 { return uint64(i) * 0x9E3779B97F4A7C15 }
	err := cmp.Or(
		s.publish(ctx, s.n, func(i int, m *queue.Message) { m.Delay = time.Hour + time.Duration(scatter(i)%uint64(time.Hour)) }),
		s.publish(ctx, s.n, func(i int, m *queue.Message) { m.ID = strconv.FormatUint(scatter(i), 36) }),
		s.publish(ctx, s.n/5, func(i int, m *queue.Message) { m.Group = strconv.Itoa(i % max(1, s.n/10)) }),
	)
	s.rest()
	return err
}

func (s *step) idleGraph(ctx context.Context) error {
	var g errgroup.Group
	g.SetLimit(128)
	for i := range s.n {
		g.Go(func() error {
			name := fmt.Sprint("q", i)
			_, err := s.Consume(ctx, name, engine.ConsumerConfig{Declare: &queue.Config{}})
			return cmp.Or(err, s.DeclareSelector(ctx, selector.Config{Name: name, From: "q", Match: name, Move: name}))
		})
	}
	err := g.Wait()
	s.rest()
	return err
}

func (s *step) rest() {
	time.Sleep(settleTime)
	before, _ := usage()
	time.Sleep(idleTime)
	after, _ := usage()
	s.IdleCPU = after - before
}

func (s *step) straggler(ctx context.Context) error {
	g, ctx := errgroup.WithContext(ctx)
	tenth, last := max(1, s.n/10), time.Now()
	g.Go(func() error { return s.publish(ctx, s.n, plain) })
	g.Go(func() error {
		return s.consume(ctx, s.n, func(i int) bool {
			if (i+1)%tenth == 0 {
				s.Tenths, last = append(s.Tenths, float64(tenth)/time.Since(last).Seconds()), time.Now()
				s.DiskPeak = max(s.DiskPeak, diskUse(s.dir))
			}
			return i == 0
		})
	})
	err := g.Wait()
	time.Sleep(3 * settleTime)
	s.DiskEnd = diskUse(s.dir)
	return err
}

func diskUse(dir string) (bytes int64) {
	entries, _ := os.ReadDir(dir) // files come and go meanwhile, and one that has gone takes no space
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil {
			bytes += info.Size()
		}
	}
	return bytes
}
