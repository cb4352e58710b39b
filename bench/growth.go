package main

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"strconv"
	"syscall"
	"time"
)

// A reading is what one step of a growth measurement found. Each step is a
// process of its own, so that its peak memory is its own.
type reading struct {
	Open, Elapsed, IdleCPU time.Duration
	Tenths                 []float64 // messages a second
	DiskPeak, DiskEnd      int64
	Resident               int64 // at its peak
}

func measureGrowth(ctx context.Context, chosen *regexp.Regexp) error {
	for _, m := range []struct {
		name    string
		measure func(context.Context) error
	}{{"backlog", measureBacklog}, {"features", measureFeatures}, {"idle", measureIdle}, {"straggler", measureStraggler}} {
		if chosen.MatchString(m.name) {
			if err := m.measure(ctx); err != nil {
				return fmt.Errorf("%s: %w", m.name, err)
			}
		}
	}
	return nil
}

// steps runs the named steps one after the other, on one data folder.
func steps(ctx context.Context, n int, names ...string) ([]reading, error) {
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	dir, err := os.MkdirTemp(*parent, "bench-")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir)
	readings := make([]reading, len(names))
	for i, name := range names {
		cmd := exec.CommandContext(ctx, self, name, dir, strconv.Itoa(n))
		cmd.Stderr = os.Stderr
		// A step ends by killing itself, so what counts is whether it printed its reading.
		output, runErr := cmd.Output()
		if json.Unmarshal(output, &readings[i]) != nil {
			return nil, fmt.Errorf("step %s: %w", name, runErr)
		}
	}
	return readings, nil
}

func usage() (cpu time.Duration, resident int64) {
	var u syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &u) // it cannot fail for this process
	if resident = u.Maxrss; runtime.GOOS != "darwin" {
		resident <<= 10
	}
	return time.Duration(u.Utime.Nano() + u.Stime.Nano()), resident
}

func mib(bytes int64) string { return fmt.Sprintf("%d MiB", bytes>>20) }

func measureBacklog(ctx context.Context) error {
	for _, n := range []int{scaled(1_000_000), scaled(10_000_000)} {
		r, err := steps(ctx, n, "fill", "drain")
		if err != nil {
			return err
		}
		fmt.Printf("backlog of %s: fills at %s/s in %s; reopens after kill -9 in %s; drains at %s/s in %s\n", rate(float64(n)),
			rate(float64(n)/r[0].Elapsed.Seconds()), mib(r[0].Resident), r[1].Open.Round(time.Millisecond), rate(float64(n)/r[1].Elapsed.Seconds()), mib(r[1].Resident))
	}
	return nil
}

func measureFeatures(ctx context.Context) error {
	n := scaled(1_000_000)
	r, err := steps(ctx, n, "features")
	if err == nil {
		fmt.Printf("%s delayed messages, as many ids and a tenth as many groups: %s at the peak; %s of CPU in %s idle\n",
			rate(float64(n)), mib(r[0].Resident), r[0].IdleCPU, idleTime)
	}
	return err
}

func measureIdle(ctx context.Context) error {
	n := scaled(10_000)
	r, err := steps(ctx, n, "idle")
	if err == nil {
		fmt.Printf("%s queues, each with a selector and a consumer: %s at the peak; %s of CPU in %s idle\n", rate(float64(n)), mib(r[0].Resident), r[0].IdleCPU, idleTime)
	}
	return err
}

func measureStraggler(ctx context.Context) error {
	n := scaled(50_000_000)
	r, err := steps(ctx, n, "straggler")
	if err == nil {
		tenths := r[0].Tenths
		fmt.Printf("%s messages past an unpaid one: %s/s in the first tenth and %s/s in the last; %s on disk at the peak and %s at the end; %s resident\n",
			rate(float64(n)), rate(tenths[0]), rate(tenths[len(tenths)-1]), mib(r[0].DiskPeak), mib(r[0].DiskEnd), mib(r[0].Resident))
	}
	return err
}
