package cli

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/internal/phrase"
	"github.com/queuegraph/qengine/queue"
)

// What a POSIX shell exits with when it cannot start a command, and after SIGINT.
const (
	statusNotExecutable = 126
	statusNotFound      = 127
	statusInterrupted   = 130
)

const (
	// signalLag is how much earlier than this process a child may learn of a Ctrl-C.
	signalLag = 250 * time.Millisecond
	// mostRemembered bounds the failed messages that are watched for a later success.
	mostRemembered = 65_536
	// longestVariable is below what Linux refuses to start a program with. Only headers full of escapes pass it.
	longestVariable = 120 << 10
)

// A Job is a shell command to run for each delivery. The body is its standard
// input and the envelope is in its environment: nothing of a message is ever
// part of its command line.
type Job struct {
	Command     string
	Concurrency int
	// RejectStatus, unless 0, is the exit status that dead-letters a message at once.
	RejectStatus int
	// Forward, unless empty, is the queue that gets what a command prints, in
	// place of Stdout: one message of at most MaxBodyBytes, in the commit of the ack.
	Forward        string
	MaxBodyBytes   int
	Stdout, Stderr io.Writer
	// OnFailure is told of each failed run and unanswered forward. It may run concurrently.
	OnFailure func(d *edge.Delivery, err error)
}

// Exec runs the job for each delivery, and acks it if the command succeeds.
// When ctx ends it lets running commands finish. It closes the consumer, and
// returns once the acks are durable. If Count or Idle ends it while the last
// run for some message has failed, that is an error.
func (s Subscription) Exec(ctx context.Context, c *edge.Consumer, job Job) error {
	loop, stop := context.WithCancel(ctx)
	defer stop()
	w := &worker{Subscription: s, job: job, consumer: c, loop: loop, stop: stop, failed: map[queue.Position]bool{}}
	if s.Idle > 0 {
		w.idle = time.AfterFunc(s.Idle, stop)
		defer w.idle.Stop()
	}
	err := c.Handle(loop, w.handle, edge.HandleOptions{Concurrency: job.Concurrency, OnError: job.OnFailure})
	if err = cmp.Or(err, w.fatal); err != nil || ctx.Err() != nil {
		return err
	}
	if failed := int64(len(w.failed)) + w.forgotten; failed > 0 {
		return fmt.Errorf("the command failed for %s", phrase.Count(failed, "message"))
	}
	return nil
}

type worker struct {
	job      Job
	consumer *edge.Consumer
	loop     context.Context
	stop     context.CancelFunc

	mu sync.Mutex
	Subscription
	started, ran, finished int64
	idle                   *time.Timer
	failed                 map[queue.Position]bool
	forgotten              int64
	fatal                  error
}

func (w *worker) handle(ctx context.Context, d *edge.Delivery) error {
	if !w.begin() {
		return d.Return()
	}
	stdout, result := w.job.Stdout, &capture{limit: w.job.MaxBodyBytes}
	if w.job.Forward != "" {
		stdout = result
	}
	err := w.run(ctx, d, stdout)
	var exit *exec.ExitError
	exited := errors.As(err, &exit)
	switch {
	case result.overflowed:
		err = edge.Permanent(queue.ErrTooLarge.Withf("the command printed more than the limit of %s for one message", phrase.Bytes(int64(result.limit))))
	case err == nil:
	case exited && exit.ExitCode() == w.job.RejectStatus:
		err = edge.Permanent(err)
	case ctx.Err() != nil, exited && w.interrupted(exit):
		return d.Return()
	case !exited, exit.ExitCode() == statusNotFound, exit.ExitCode() == statusNotExecutable:
		// Going on would turn every message into a dead letter for a mistake that is not theirs.
		w.abort(fmt.Errorf("--exec could not be run (%w), and the message is back in its queue: check the command", err))
		return d.Return()
	}
	w.beforeSettling(ctx)
	if err == nil && len(result.body) > 0 {
		switch err = forward(ctx, d, w.job.Forward, result.body); {
		case err == nil, errors.Is(err, queue.ErrUnroutable), errors.Is(err, queue.ErrStaleDelivery):
		case ctx.Err() != nil:
			return d.Return()
		case errors.Is(err, queue.ErrUnavailable):
			// The commit is all or nothing: either the message is done, or it comes again.
			w.finish(d, nil)
			return errors.Join(errForwardUnanswered, d.Return())
		default:
			w.abort(fmt.Errorf("--forward failed: %w", err))
			return d.Return()
		}
	}
	w.finish(d, err)
	return err
}

func (w *worker) run(ctx context.Context, d *edge.Delivery, stdout io.Writer) error {
	shell, flag := "/bin/sh", "-c"
	if runtime.GOOS == "windows" {
		shell, flag = "cmd", "/C"
	}
	cmd := exec.CommandContext(ctx, shell, flag, w.job.Command)
	cmd.Stdin, cmd.Stdout, cmd.Stderr, cmd.WaitDelay = bytes.NewReader(d.Body), stdout, w.job.Stderr, time.Second
	cmd.Env = append(os.Environ(), Environment(w.consumer.Queue(), d)...)
	if err := cmd.Run(); !errors.Is(err, exec.ErrWaitDelay) {
		return err
	}
	return nil // it succeeded, and left a process behind that holds its input open
}

// Environment returns the variables that tell a job of its delivery.
func Environment(from string, d *edge.Delivery) []string {
	headers := bytes.NewBufferString("{}")
	if len(d.Headers) > 0 {
		headers.Reset()
		encoder := json.NewEncoder(headers)
		encoder.SetEscapeHTML(false)
		_ = encoder.Encode(d.Headers) // text always encodes
	}
	if headers.Len() > longestVariable {
		headers.Reset()
	}
	variables := []string{
		"QENGINE_MESSAGE_QUEUE=" + from,
		"QENGINE_MESSAGE_ID=" + d.ID,
		"QENGINE_MESSAGE_ADDRESS=" + d.Address,
		"QENGINE_MESSAGE_RETURN_ADDRESS=" + d.ReturnAddress,
		"QENGINE_MESSAGE_GROUP=" + d.Group,
		"QENGINE_MESSAGE_ATTEMPT=" + strconv.Itoa(d.Attempt),
		"QENGINE_MESSAGE_HEADERS=" + strings.TrimSpace(headers.String()),
	}
	if parent := d.Headers.Get("traceparent"); parent != "" {
		variables = append(variables, "TRACEPARENT="+parent, "TRACESTATE="+strings.Join(d.Headers.Values("tracestate"), ","))
	}
	return variables
}

// interrupted reports whether the command died of the signal that ends this process too.
func (w *worker) interrupted(exit *exec.ExitError) bool {
	if exit.Exited() && exit.ExitCode() != statusInterrupted {
		return false
	}
	select {
	case <-w.loop.Done():
		return true
	case <-time.After(signalLag):
		return false
	}
}

func (w *worker) begin() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.Count > 0 && w.started == w.Count {
		return false
	}
	if w.started++; w.idle != nil {
		w.idle.Stop()
	}
	return true
}

// beforeSettling keeps the credit that a delivery is about to free from bringing in more than Count.
func (w *worker) beforeSettling(ctx context.Context) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.ran++
	if err := w.narrow(ctx, w.consumer, w.ran); err != nil {
		w.fatal = cmp.Or(w.fatal, err)
		w.stop()
	}
}

func (w *worker) finish(d *edge.Delivery, failure error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	switch {
	case failure == nil:
		delete(w.failed, d.Position)
	case len(w.failed) < mostRemembered:
		w.failed[d.Position] = true
	default:
		w.forgotten++
	}
	if w.finished++; w.finished == w.Count {
		w.stop()
	}
	if w.idle != nil && w.started == w.finished {
		w.idle.Reset(w.Idle)
	}
}

func (w *worker) abort(err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.fatal = cmp.Or(w.fatal, err)
	w.stop()
}
