package clustertest

import (
	"errors"
	"io"
	"net/http"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"time"
)

// A Node is one qengine serve. Its exported fields may be changed while it does not run.
type Node struct {
	Name, Dir string
	// Address is its proxy's, as in Peers, and Listen is its own.
	Address, Listen string
	Peers, Args     []string
	URL, HTTP       string

	c          *Cluster
	nats, http string
	cmd        *exec.Cmd
	exited     chan struct{}

	mu     sync.Mutex
	output []byte
	from   int // where the present run's output begins
}

// Start does not wait.
func (n *Node) Start() {
	n.c.t.Helper()
	args := []string{"serve", "--node", n.Name, "--cluster", n.Listen, "--peers", strings.Join(n.Peers, ","), "--data", n.Dir, "--http", n.http}
	if !slices.Contains(n.Args, "--join") {
		args = append(args, "--listen", n.nats)
	}
	n.mu.Lock()
	n.from = len(n.output)
	n.mu.Unlock()
	cmd, exited := exec.Command(n.c.binary, append(args, n.Args...)...), make(chan struct{})
	cmd.Stdout, cmd.Stderr = n, n
	if err := cmd.Start(); err != nil {
		n.c.t.Fatal(err)
	}
	n.cmd, n.exited = cmd, exited
	go func() {
		defer close(exited)
		_ = cmd.Wait() // AwaitExit reports the status
	}()
}

// Running reports whether the node was started and has not ended.
func (n *Node) Running() bool {
	select {
	case <-n.exited:
		return false
	default:
		return n.cmd != nil
	}
}

// Kill ends the node as kill -9 does, and waits until it is gone.
func (n *Node) Kill() {
	if n.cmd != nil {
		_ = n.cmd.Process.Kill() // it may have ended already
		<-n.exited
	}
}

// Signal does not wait.
func (n *Node) Signal(signal os.Signal) {
	n.c.t.Helper()
	if err := n.cmd.Process.Signal(signal); err != nil {
		n.c.t.Fatal(err)
	}
}

// AwaitExit returns the node's exit status, and what it has said since it was last started.
func (n *Node) AwaitExit() (status int, said string) {
	n.c.t.Helper()
	select {
	case <-n.exited:
	case <-time.After(Patience):
		n.c.t.Fatalf("node %s still runs after %s", n.Name, Patience)
	}
	return n.cmd.ProcessState.ExitCode(), n.said()
}

// AwaitOutput waits until the node has said text since it was last started.
func (n *Node) AwaitOutput(text string) {
	n.c.t.Helper()
	Await(n.c.t, "node "+n.Name+" to say "+text, func() error {
		if !strings.Contains(n.said(), text) {
			return errors.New("it has not")
		}
		return nil
	})
}

// Write takes the node's output.
func (n *Node) Write(p []byte) (int, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.output = append(n.output, p...)
	return len(p), nil
}

// Output returns what the node has said in all its runs.
func (n *Node) Output() string {
	n.mu.Lock()
	defer n.mu.Unlock()
	return string(n.output)
}

func (n *Node) said() string { return n.Output()[n.from:] }

// Call makes an HTTP call, with header as pairs of name and value. Status 0 is a call that got no answer.
func (n *Node) Call(method, path, body string, header ...string) (status int, answer string) {
	return n.CallWithin(Patience/3, method, path, body, header...)
}

// CallWithin is Call with a time-out of its own.
func (n *Node) CallWithin(timeout time.Duration, method, path, body string, header ...string) (status int, answer string) {
	request, err := http.NewRequest(method, n.HTTP+path, strings.NewReader(body))
	if err != nil {
		return 0, err.Error()
	}
	if n.c.Token != "" {
		request.Header.Set("Authorization", "Bearer "+n.c.Token)
	}
	for pair := range slices.Chunk(header, 2) {
		request.Header[pair[0]] = []string{pair[1]}
	}
	response, err := (&http.Client{Timeout: timeout}).Do(request)
	if err != nil {
		return 0, err.Error()
	}
	defer response.Body.Close()
	data, err := io.ReadAll(response.Body)
	if err != nil {
		return 0, err.Error()
	}
	return response.StatusCode, string(data)
}
