package main

import (
	"bufio"
	"bytes"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/queuegraph/qengine/client"
	"github.com/queuegraph/qengine/internal/workload"
)

// An executable is the qengine command, built when it is first needed.
type executable struct{ dir string }

func (b *executable) path() (string, error) {
	if b.dir != "" {
		return filepath.Join(b.dir, "qengine"), nil
	}
	dir, err := os.MkdirTemp("", "bench-binary-")
	if err != nil {
		return "", err
	}
	b.dir = dir
	build := exec.Command("go", "build", "-o", dir, "./cmd/qengine")
	build.Dir = ".."
	if output, err := build.CombinedOutput(); err != nil {
		return "", fmt.Errorf("building qengine, which needs bench to run in its own folder: %w\n%s", err, output)
	}
	return b.path()
}

func (b *executable) remove() {
	if b.dir != "" {
		_ = os.RemoveAll(b.dir) // it is only a temporary folder
	}
}

// A daemon is `qengine serve` in a process of its own.
type daemon struct{ program, url string }

func daemonTrials(program *executable) []trial {
	with := func(measure func(context.Context, daemon, string, int) (sample, error)) func(context.Context, string, int) (sample, error) {
		return func(ctx context.Context, dir string, n int) (sample, error) {
			path, err := program.path()
			if err != nil {
				return sample{}, err
			}
			d, stop, err := startDaemon(ctx, path, dir)
			if err != nil {
				return sample{}, err
			}
			defer stop()
			return measure(ctx, d, dir, n)
		}
	}
	return []trial{{"daemon/client", 500_000, with(throughClient)}, {"daemon/pub-sub", 500_000, with(throughCommands)}}
}

var natsURL = regexp.MustCompile(`nats://127\.0\.0\.1:\d+`)

func startDaemon(ctx context.Context, program, dir string) (d daemon, stop func(), err error) {
	cmd := exec.CommandContext(ctx, program, "serve", "--data", filepath.Join(dir, "data"), "--listen", "127.0.0.1:0", "--http", "127.0.0.1:0")
	output, err := cmd.StdoutPipe()
	if err != nil {
		return d, nil, err
	}
	cmd.Stderr = cmd.Stdout
	if err := cmd.Start(); err != nil {
		return d, nil, err
	}
	stop = func() { _, _ = cmd.Process.Kill(), cmd.Wait() } // being killed is its expected end
	var said []byte
	for lines := bufio.NewScanner(output); lines.Scan(); {
		if url := natsURL.Find(lines.Bytes()); url != nil {
			go func() { _, _ = io.Copy(io.Discard, output) }()
			return daemon{program, string(url)}, stop, nil
		}
		said = append(said, lines.Bytes()...)
	}
	stop()
	return d, nil, fmt.Errorf("the daemon did not start: %s", said)
}

func throughClient(ctx context.Context, d daemon, _ string, n int) (sample, error) {
	c, err := client.Connect(ctx, d.url, client.Options{})
	if err != nil {
		return sample{}, err
	}
	defer c.Close()
	return runWorkload(ctx, c, workload.Workload{BodyBytes: bodySize}, n)
}

// throughCommands times `pub --lines` into `sub`, with the start of both.
func throughCommands(ctx context.Context, d daemon, dir string, n int) (sample, error) {
	var lines []byte
	for range n {
		lines = append(base64.StdEncoding.AppendEncode(lines, randomBytes(bodySize/4*3)), '\n')
	}
	in, out := filepath.Join(dir, "in"), filepath.Join(dir, "out")
	if err := errors.Join(os.WriteFile(in, lines, 0o600), d.command(ctx, os.DevNull, os.DevNull, "queue", "declare", "q")); err != nil {
		return sample{}, err
	}
	g, running := errgroup.WithContext(ctx)
	start := time.Now()
	g.Go(func() error { return d.command(running, os.DevNull, out, "sub", "q", "--count", strconv.Itoa(n)) })
	g.Go(func() error { return d.command(running, in, os.DevNull, "pub", "q", "--lines") })
	if err := g.Wait(); err != nil {
		return sample{}, err
	}
	s := sample{count: n, elapsed: time.Since(start)}
	printed, err := os.ReadFile(out)
	if err == nil && !bytes.Equal(printed, lines) {
		err = errors.New("sub did not print each line once and in order")
	}
	return s, err
}

func (d daemon) command(ctx context.Context, from, to string, args ...string) error {
	stdin, err := os.Open(from)
	if err != nil {
		return err
	}
	defer stdin.Close()
	stdout, err := os.Create(to)
	if err != nil {
		return err
	}
	defer stdout.Close()
	var stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, d.program, append(args, "--server", d.url)...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = stdin, stdout, &stderr
	if err := cmd.Run(); err != nil {
		return fmt.Errorf("qengine %s: %w: %s", args[0], err, &stderr)
	}
	return nil
}
