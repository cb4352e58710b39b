package progress

import (
	"context"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

// watch runs a task for so long, and returns each line that it drew.
func watch(t *testing.T, length time.Duration, width int, unit string, state func(elapsed time.Duration) State) (frames []string) {
	synctest.Test(t, func(*testing.T) {
		var out strings.Builder
		began := time.Now()
		task := Task{Label: "Working", Unit: unit, Poll: func(context.Context) State { return state(time.Since(began)) }}
		stop := start(&out, task, func() int { return width })
		time.Sleep(length)
		stop()
		stop()
		frames = strings.Split(out.String(), eraseLine)[1:]
	})
	return frames
}

func TestLastFrame(t *testing.T) {
	steady := func(total int64) func(time.Duration) State {
		return func(elapsed time.Duration) State { return Part(elapsed.Milliseconds(), total) }
	}
	for _, c := range []struct {
		width      int
		unit, want string
		state      func(time.Duration) State
	}{
		{80, "line", "Working  [#####---------------]  25%  2,500 lines  1,000/s  8s left", steady(10_000)},
		{80, "line", "Working  2,500 lines  1,000/s  3s", steady(0)},
		{80, Bytes, "Working  2.4 KiB  1000 B/s  3s", steady(0)},
		{12, "line", "Working  2…", steady(0)},
		{80, "line", `Working  7 lines  full \x1b[2J`, func(time.Duration) State { return State{Done: 7, IfStalled: "full \x1b[2J"} }},
	} {
		frames := watch(t, 2600*time.Millisecond, c.width, c.unit, c.state)
		if n := len(frames); frames[n-2] != c.want || frames[n-1] != "" {
			t.Errorf("it ends with %q, want %q and an erased line", frames[n-2:], c.want)
		}
	}
}

func TestShortRunShowsNothing(t *testing.T) {
	if frames := watch(t, 400*time.Millisecond, 80, "line", func(time.Duration) State { return State{} }); len(frames) > 0 {
		t.Errorf("it drew %q", frames)
	}
}

func TestFileGetsNoProgress(t *testing.T) {
	file, err := os.Create(filepath.Join(t.TempDir(), "log"))
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	synctest.Test(t, func(t *testing.T) {
		defer Start(file, Task{Poll: func(context.Context) State {
			t.Error("the task was polled")
			return State{}
		}})()
		time.Sleep(time.Minute)
	})
}
