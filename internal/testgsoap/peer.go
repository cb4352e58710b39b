package testgsoap

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"io"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
)

// Action is the one operation that the peer calls and serves.
const Action = "urn:qengine:peer/put"

// Request returns the SOAP body of a call that carries text, which is one word.
func Request(text string) string {
	return `<q:put xmlns:q="urn:qengine:peer"><text>` + text + `</text></q:put>`
}

// Reply returns the SOAP body of an answer that carries text.
func Reply(text string) string {
	return `<q:putResponse xmlns:q="urn:qengine:peer"><text>` + text + `</text></q:putResponse>`
}

// Text returns what a request or a reply carries.
func Text(body []byte) string {
	_, text, _ := strings.Cut(string(body), "<text>")
	text, _, _ = strings.Cut(text, "<")
	return text
}

// Texts returns what Send sends: m1, m2 and so on.
func Texts(count int) (all []string) {
	for i := range count {
		all = append(all, fmt.Sprint("m", i+1))
	}
	return all
}

// A Peer is the compiled program. It connects to 127.0.0.1 only.
type Peer struct{ program string }

// SendResult is the peer's own account of a sequence.
type SendResult struct {
	Acked, Replies     int
	Closed, Terminated bool
	BufferRemaining    int // the last one read, or -1
}

// Send sends Texts(count) to url on a new sequence and ends it. It blocks until
// all are acknowledged, and fails if that takes over a minute.
func (p Peer) Send(ctx context.Context, url string, count int, requestReply bool) (SendResult, error) {
	cmd := exec.CommandContext(ctx, p.program, "send", url, strconv.Itoa(count), "--timeout", "60")
	if requestReply {
		cmd.Args = append(cmd.Args, "--request-reply")
	}
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	stdout, err := cmd.Output()
	var r SendResult
	if err == nil {
		_, err = fmt.Sscanf(string(stdout), "acked=%d/%d replies=%d closed=%t terminated=%t buffer=%d",
			&r.Acked, &count, &r.Replies, &r.Closed, &r.Terminated, &r.BufferRemaining)
	}
	if err != nil {
		return r, fmt.Errorf("the gSOAP peer: %w\n%s%s", err, stdout, &stderr)
	}
	return r, nil
}

// ServeOptions say how the peer acknowledges.
type ServeOptions struct {
	Stock           bool // only on replies, Close and Terminate, as unchanged gSOAP does
	BufferRemaining int  // what every acknowledgement claims; 0 leaves it out
}

// A Server is the peer as a destination. It is stopped when the test ends.
type Server struct {
	URL string

	stop      func()
	mu        sync.Mutex
	delivered []string
}

// Serve starts the peer on a free loopback port.
func (p Peer) Serve(t testing.TB, options ServeOptions) *Server {
	t.Helper()
	cmd := exec.Command(p.program, "serve", "0")
	if options.Stock {
		cmd.Args = append(cmd.Args, "--stock")
	}
	if options.BufferRemaining > 0 {
		cmd.Args = append(cmd.Args, "--buffer", strconv.Itoa(options.BufferRemaining))
	}
	stdout, err := cmd.StdoutPipe()
	must(t, err)
	stderr, err := cmd.StderrPipe()
	must(t, err)
	must(t, cmd.Start())
	greeting, _ := bufio.NewReader(stderr).ReadString('\n')

	s := &Server{}
	var reading sync.WaitGroup
	reading.Go(func() { _, _ = io.Copy(io.Discard, stderr) })
	reading.Go(func() {
		for lines := bufio.NewScanner(stdout); lines.Scan(); {
			s.mu.Lock()
			s.delivered = append(s.delivered, lines.Text())
			s.mu.Unlock()
		}
	})
	s.stop = sync.OnceFunc(func() {
		_ = cmd.Process.Kill()
		reading.Wait()
		_ = cmd.Wait() // it was killed
	})
	t.Cleanup(s.stop)
	address, ok := strings.CutPrefix(strings.TrimSpace(greeting), "listening ")
	if !ok {
		t.Fatalf("the gSOAP peer said %q", greeting)
	}
	s.URL = "http://" + address + "/"
	return s
}

// Delivered returns the texts that the peer has reported so far, in order.
func (s *Server) Delivered() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.delivered)
}

// Stop ends the peer, and returns every text that was delivered to it.
func (s *Server) Stop() []string {
	s.stop()
	return s.Delivered()
}
