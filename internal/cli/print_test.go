package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/engine"
	"github.com/queuegraph/qengine/internal/textin"
	"github.com/queuegraph/qengine/queue"
)

const ackWait = time.Second

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// loaded returns an engine whose queue q holds the lines of text, and a consumer of it.
func loaded(t *testing.T, text string) (*engine.Engine, *edge.Consumer) {
	e, err := engine.Open("", engine.Options{InMemory: true})
	check(t, err)
	t.Cleanup(func() { check(t, e.Close()) })
	check(t, e.DeclareQueue(t.Context(), "q", queue.Config{AckWait: ackWait}))
	_, err = (&LinePump{Queue: "q"}).Run(t.Context(), e, textin.NewLines(strings.NewReader(text), e.MaxBodyBytes()))
	check(t, err)
	c, err := e.Consume(t.Context(), "q", edge.ConsumerConfig{Credit: PrintCredit})
	check(t, err)
	return e, c
}

func asLine(out []byte, d *edge.Delivery) ([]byte, error) {
	return append(append(out, d.Body...), '\n'), nil
}

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }

func expectBooks(t *testing.T, e *engine.Engine, want string) {
	t.Helper()
	stats, err := e.Stats(t.Context())
	check(t, err)
	q := stats.Queues["q"]
	if got := fmt.Sprintf("%d processed, %d ready, %d retries", q.Processed, q.Ready, q.Retries); got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestSlowReaderLosesNoLease(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		text := strings.Repeat(strings.Repeat("x", 200)+"\n", 2000)
		e, c := loaded(t, text)
		var printed strings.Builder
		slow := writerFunc(func(p []byte) (int, error) {
			time.Sleep(10 * ackWait)
			return printed.Write(p)
		})
		check(t, Subscription{Idle: time.Second, AckWait: ackWait}.Print(t.Context(), c, slow, asLine))
		if printed.String() != text {
			t.Errorf("it printed %d bytes of %d", printed.Len(), len(text))
		}
		expectBooks(t, e, "2000 processed, 0 ready, 0 retries")
	})
}

func TestShortWriteAcksOnlyWholeLines(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		e, c := loaded(t, "one\ntwo\nthree\n")
		synctest.Wait()
		short := writerFunc(func([]byte) (int, error) { return len("one\ntwo"), io.ErrShortWrite })
		if err := (Subscription{AckWait: ackWait}).Print(t.Context(), c, short, asLine); !errors.Is(err, io.ErrShortWrite) {
			t.Errorf("got %v", err)
		}
		expectBooks(t, e, "1 processed, 2 ready, 0 retries")
	})
}

func TestInterruptEndsAWriteThatNeverReturns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		e, c := loaded(t, "one\ntwo\n")
		unread, pipe := io.Pipe()
		defer unread.Close()
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		check(t, Subscription{AckWait: ackWait}.Print(ctx, c, pipe, asLine))
		expectBooks(t, e, "0 processed, 2 ready, 0 retries")
	})
}
