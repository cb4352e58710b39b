package main

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/queuegraph/qengine/internal/testbin"
	"github.com/queuegraph/qengine/internal/testenv"
)

// BenchmarkPubLinesIntoSub runs pub --lines, the daemon and sub side by side, as three processes.
func BenchmarkPubLinesIntoSub(b *testing.B) {
	const line = "\tif err := d.engine.Close(); err != nil { return err }\n"
	for _, route := range []struct{ name, from, to string }{{"one-queue", "customers", "customers"}, {"three-hops", "orders", "shipping"}} {
		b.Run(route.name, func(b *testing.B) {
			d := testbin.Start(b, "-c", filepath.Join(testenv.Root(b), "examples", "orders.yaml"))
			d.Run("queue", "update", route.from, "--limit", "1_000_000_000")
			pub, sub := d.Command("pub", route.from, "--lines"), d.Command("sub", route.to, "--count", strconv.Itoa(b.N))
			var printed byteCounter
			pub.Stdin, sub.Stdout, sub.Stderr = bytes.NewReader(bytes.Repeat([]byte(line), b.N)), &printed, os.Stderr
			b.ResetTimer()
			for _, step := range []func() error{sub.Start, pub.Run, sub.Wait} {
				if err := step(); err != nil {
					b.Fatal(err)
				}
			}
			b.StopTimer()
			if int(printed) != b.N*len(line) {
				b.Fatalf("sub printed %d bytes of %d", printed, b.N*len(line))
			}
			b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "lines/s")
			for name, cmd := range map[string]*exec.Cmd{"pub": pub, "sub": sub} {
				b.ReportMetric(float64(cmd.ProcessState.UserTime()+cmd.ProcessState.SystemTime())/float64(b.N), name+"-cpu-ns/line")
			}
		})
	}
}

type byteCounter int

func (n *byteCounter) Write(p []byte) (int, error) {
	*n += byteCounter(len(p))
	return len(p), nil
}
