package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/queuegraph/qengine/credit"
	"github.com/queuegraph/qengine/internal/cli"
	"github.com/queuegraph/qengine/internal/testbin"
)

const threeHops = `
queues: {first: , second: , third: , last: }
selectors:
  - {name: one, from: first, move: second, credit: 4096}
  - {name: two, from: second, move: third, credit: 4096}
  - {name: three, from: third, move: last, credit: 4096}
`

func startWithGraph(t testing.TB, graph string) *testbin.Daemon {
	file := filepath.Join(t.TempDir(), "graph.yaml")
	if err := os.WriteFile(file, []byte(graph), 0o600); err != nil {
		t.Fatal(err)
	}
	return testbin.Start(t, "-c", file)
}

// realText returns at least 100,000 lines of the standard library's source, and their number.
func realText(t *testing.T) ([]byte, int) {
	root, err := exec.Command("go", "env", "GOROOT").Output()
	if err != nil {
		t.Fatal(err)
	}
	files, _ := filepath.Glob(filepath.Join(strings.TrimSpace(string(root)), "src", "runtime", "*.go"))
	var text []byte
	for _, file := range files {
		source, err := os.ReadFile(file)
		if err != nil {
			t.Fatal(err)
		}
		text = append(text, source...)
	}
	lines := bytes.Count(text, []byte("\n"))
	if lines < 100_000 {
		t.Fatalf("the runtime's source has only %d lines", lines)
	}
	return text, lines
}

func sameLines(t *testing.T, got string, want []byte) {
	t.Helper()
	if got == string(want) {
		return
	}
	gotLines, wantLines := strings.Split(got, "\n"), strings.Split(string(want), "\n")
	at := 0
	for at < min(len(gotLines), len(wantLines))-1 && gotLines[at] == wantLines[at] {
		at++
	}
	t.Fatalf("got %d lines, want %d; line %d is %q, want %q", len(gotLines)-1, len(wantLines)-1, at+1, gotLines[at], wantLines[at])
}

func TestEveryLineSurvivesKillAndArrivesOnceInOrder(t *testing.T) {
	t.Parallel()
	text, lines := realText(t)
	d := startWithGraph(t, threeHops)
	pub := d.Command("pub", "first", "--lines")
	pub.Stdin = bytes.NewReader(text)
	if output, err := pub.CombinedOutput(); err != nil {
		t.Fatalf("pub: %v\n%s", err, output)
	}

	d.Restart()
	printed := d.Run("sub", "last", "--count", fmt.Sprint(lines/2))
	d.Restart()
	printed += d.Run("sub", "last", "--count", fmt.Sprint(lines-lines/2))
	sameLines(t, printed, text)

	var audit credit.Audit
	if err := json.Unmarshal([]byte(d.Run("audit", "--json")), &audit); err != nil {
		t.Fatal(err)
	}
	if want := (credit.Totals{Accepted: int64(lines), Processed: int64(lines)}); !audit.Balanced || audit.Totals != want {
		t.Errorf("the audit is %+v, want %+v and balanced", audit, want)
	}
}

// pubHalfway starts `pub --lines`, and returns once the engine holds the first half of the lines.
func pubHalfway(t *testing.T, d *testbin.Daemon, text []byte, args ...string) (finish func() (cli.Tally, error)) {
	pub := d.Command(append([]string{"pub", "first", "--lines", "--json"}, args...)...)
	var stdout, stderr bytes.Buffer
	pub.Stdout, pub.Stderr = &stdout, &stderr
	stdin, err := pub.StdinPipe()
	if err == nil {
		err = pub.Start()
	}
	if err == nil {
		_, err = stdin.Write(text[:len(text)/2])
	}
	if err != nil {
		t.Fatal(err)
	}
	d.Run("sub", "last", "--count", "1", "--name", "probe", "--exec", "true")
	d.Run("selector", "delete", "probe")
	return func() (tally cli.Tally, err error) {
		go func() {
			_, _ = stdin.Write(text[len(text)/2:]) // pub may have ended
			_ = stdin.Close()
		}()
		err = pub.Wait()
		if jsonErr := json.Unmarshal(stdout.Bytes(), &tally); jsonErr != nil {
			t.Fatalf("pub: %v, %v\n%s", err, jsonErr, &stderr)
		}
		return tally, err
	}
}

func numbered(from, to int) []byte {
	var text []byte
	for n := from; n <= to; n++ {
		text = fmt.Appendf(text, "line %d\n", n)
	}
	return text
}

func TestPubRidesOutARestart(t *testing.T) {
	t.Parallel()
	const lines = 40_000
	d := startWithGraph(t, threeHops)
	finish := pubHalfway(t, d, numbered(1, lines))
	d.Restart()
	if tally, err := finish(); err != nil || tally.Confirmed != lines {
		t.Fatalf("%+v, %v", tally, err)
	}
	sameLines(t, d.Run("sub", "last", "--count", fmt.Sprint(lines-1)), numbered(2, lines))
	if why := d.Run("why", "first"); why != "first is empty.\n" {
		t.Error(why)
	}
}

func TestPubSaysWhatWasConfirmedWhenTheEngineDies(t *testing.T) {
	t.Parallel()
	const lines = 40_000
	d := startWithGraph(t, threeHops)
	finish := pubHalfway(t, d, numbered(1, lines), "--timeout", "3s", "--id", "run")
	d.Kill()
	tally, err := finish()
	if err == nil || tally.Confirmed != tally.Through || tally.Confirmed >= lines || tally.Unknown+tally.Refused == 0 {
		t.Fatalf("%+v, %v", tally, err)
	}

	d.Restart()
	again := d.Command("pub", "first", "--lines", "--id", "run", "--skip", fmt.Sprint(tally.Through))
	again.Stdin = bytes.NewReader(numbered(1, lines))
	if output, err := again.CombinedOutput(); err != nil {
		t.Fatalf("pub: %v\n%s", err, output)
	}
	sameLines(t, d.Run("sub", "last", "--count", fmt.Sprint(lines-1)), numbered(2, lines))
}

func TestUnbalancedAuditFails(t *testing.T) {
	file, err := os.Create(filepath.Join(t.TempDir(), "out"))
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	var audit credit.Audit
	audit.CheckTotals(credit.Totals{Accepted: 5}, 4)
	err = (&app{out: newOutput(file)}).showAudit(audit)
	printed, _ := os.ReadFile(file.Name())
	if err == nil || !strings.HasPrefix(string(printed), "mismatch: accepted 5 + copied 0 is not held 4") {
		t.Errorf("it printed %q and returned %v", printed, err)
	}
}

// BenchmarkPubIntoSub moves lines of 128 bytes through a daemon, with both commands running at once.
func BenchmarkPubIntoSub(b *testing.B) {
	d := startWithGraph(b, "queues: {lines: }")
	text := bytes.Repeat([]byte(strings.Repeat("x", 128)+"\n"), b.N)
	pub, sub := d.Command("pub", "lines", "--lines"), d.Command("sub", "lines", "--count", fmt.Sprint(b.N))
	pub.Stdin = bytes.NewReader(text)
	printed, err := sub.StdoutPipe()
	if err != nil {
		b.Fatal(err)
	}
	b.ResetTimer()
	began := time.Now()
	if err := errors.Join(sub.Start(), pub.Start()); err != nil {
		b.Fatal(err)
	}
	n, err := io.Copy(io.Discard, printed)
	if err := errors.Join(err, pub.Wait(), sub.Wait()); err != nil || n != int64(len(text)) {
		b.Fatalf("%d of %d bytes arrived: %v", n, len(text), err)
	}
	b.ReportMetric(float64(b.N)/time.Since(began).Seconds(), "lines/s")
}
