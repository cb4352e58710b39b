package testbin

import (
	"bytes"
	"context"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

// patience is long enough for a machine that is busy with other tests.
const patience = 60 * time.Second

var (
	natsURL = regexp.MustCompile(`(?:nats|tls)://(127\.0\.0\.1:[1-9]\d*)\D`)
	httpURL = regexp.MustCompile(`https?://(127\.0\.0\.1:[1-9]\d*)\D`)
)

// A Daemon is a running `qengine serve`. It is killed when the test ends.
type Daemon struct {
	URL     string // of its NATS server
	HTTP    string // such as http://127.0.0.1:41234
	DataDir string

	t            testing.TB
	binary       string
	args         []string
	listen, http string
	cmd          *exec.Cmd
	exited       chan struct{}
	log          *transcript
}

// Start runs `qengine serve` with args, on free ports and in a fresh data
// folder unless args has --memory, and returns once it is ready.
func Start(t testing.TB, args ...string) *Daemon {
	t.Helper()
	return StartProgram(t, Path(t), args...)
}

// StartProgram is Start with a binary from elsewhere.
func StartProgram(t testing.TB, binary string, args ...string) *Daemon {
	t.Helper()
	d := &Daemon{t: t, binary: binary, DataDir: t.TempDir(), listen: "127.0.0.1:0", http: "127.0.0.1:0"}
	t.Cleanup(func() {
		d.Kill()
		if t.Failed() && d.log != nil {
			t.Logf("the daemon's output:\n%s", d.Output())
		}
	})
	d.start(args)
	return d
}

// Restart kills the daemon if it runs, and starts it on the same ports and
// data, with args if there are any and otherwise with those it had.
func (d *Daemon) Restart(args ...string) {
	d.t.Helper()
	d.Kill()
	if len(args) == 0 {
		args = d.args
	}
	d.start(args)
}

func (d *Daemon) start(args []string) {
	d.t.Helper()
	all := []string{"serve", "--http", d.http}
	join := slices.Index(args, "--join")
	if join < 0 {
		all = append(all, "--listen", d.listen)
	}
	if !slices.Contains(args, "--memory") {
		all = append(all, "--data", d.DataDir)
	}
	cmd, exited, log := exec.Command(d.binary, append(all, args...)...), make(chan struct{}), &transcript{}
	cmd.Stdout, cmd.Stderr = log, log
	if err := cmd.Start(); err != nil {
		d.t.Fatal(err)
	}
	d.args, d.cmd, d.exited, d.log = args, cmd, exited, log
	go func() {
		defer close(exited)
		_ = cmd.Wait() // Stop reports the status
	}()

	d.await("say where it listens", func() bool { return d.findPorts(join >= 0) })
	if join >= 0 {
		d.URL = args[join+1]
	}
	if strings.HasPrefix(d.HTTP, "http:") {
		d.await("become ready", d.ready)
	}
}

// findPorts reads the first line that starts with HTTP, and the first with NATS,
// since the log may name other servers before them.
func (d *Daemon) findPorts(joined bool) bool {
	var foundNATS, foundHTTP bool
	for line := range strings.Lines(d.Output()) {
		label := strings.ToUpper(strings.TrimSpace(line))
		if m := natsURL.FindStringSubmatch(line); m != nil && !foundNATS && strings.HasPrefix(label, "NATS") {
			d.URL, d.listen, foundNATS = m[0][:len(m[0])-1], m[1], true
		}
		if m := httpURL.FindStringSubmatch(line); m != nil && !foundHTTP && strings.HasPrefix(label, "HTTP") {
			d.HTTP, d.http, foundHTTP = m[0][:len(m[0])-1], m[1], true
		}
	}
	return foundHTTP && (foundNATS || joined)
}

func (d *Daemon) ready() bool {
	client := http.Client{Timeout: patience, Transport: &http.Transport{DisableKeepAlives: true}}
	response, err := client.Get(d.HTTP + "/readyz")
	if err != nil {
		return false
	}
	defer response.Body.Close()
	return response.StatusCode == http.StatusOK
}

func (d *Daemon) await(what string, done func() bool) {
	d.t.Helper()
	deadline := time.After(patience)
	for poll := time.Tick(5 * time.Millisecond); !done(); {
		select {
		case <-poll:
		case <-d.exited:
			if !done() {
				d.t.Fatalf("the daemon ended (%v) and did not %s", d.cmd.ProcessState, what)
			}
		case <-deadline:
			d.t.Fatalf("the daemon did not %s within %s", what, patience)
		}
	}
}

// Kill ends the daemon as kill -9 does, and waits until it is gone.
func (d *Daemon) Kill() {
	if d.cmd != nil {
		_ = d.cmd.Process.Kill() // it may have ended already
		<-d.exited
	}
}

// Signal sends the daemon a signal, and does not wait.
func (d *Daemon) Signal(signal os.Signal) {
	d.t.Helper()
	if err := d.cmd.Process.Signal(signal); err != nil {
		d.t.Fatal(err)
	}
}

// Stop sends SIGTERM, and fails the test unless the daemon then exits with status 0.
func (d *Daemon) Stop() {
	d.t.Helper()
	d.Signal(syscall.SIGTERM)
	select {
	case <-d.exited:
	case <-time.After(patience):
		d.t.Fatalf("the daemon still runs %s after SIGTERM", patience)
	}
	if !d.cmd.ProcessState.Success() {
		d.t.Fatalf("after SIGTERM the daemon ended with %v", d.cmd.ProcessState)
	}
}

// Output returns what the daemon has printed and logged since it was last started.
func (d *Daemon) Output() string { return d.log.String() }

// AwaitOutput waits until Output contains text.
func (d *Daemon) AwaitOutput(text string) {
	d.t.Helper()
	d.await("print "+text, func() bool { return strings.Contains(d.Output(), text) })
}

// Command returns a qengine command that talks to this daemon, not yet
// started. It is killed when the test ends, or after two minutes.
func (d *Daemon) Command(args ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(context.Background(), 2*patience)
	d.t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, d.binary, args...)
	cmd.Env = append(os.Environ(), "QENGINE_URL="+d.URL)
	return cmd
}

// Run runs a command to its end, and returns its standard output. It fails the test if the command fails.
func (d *Daemon) Run(args ...string) string {
	d.t.Helper()
	var stderr bytes.Buffer
	cmd := d.Command(args...)
	cmd.Stderr = &stderr
	stdout, err := cmd.Output()
	if err != nil {
		d.t.Fatalf("qengine %s: %v\n%s%s", strings.Join(args, " "), err, stdout[:min(len(stdout), 4096)], &stderr)
	}
	return string(stdout)
}

type transcript struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *transcript) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *transcript) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}
