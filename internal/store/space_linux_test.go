package store_test

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/queuegraph/qengine/engine"
	"github.com/queuegraph/qengine/queue"
)

const smallDiskVariable = "QENGINE_TEST_SMALL_DISK"

// onSmallDisk runs the test again in a process that has a file system of 32 MiB to itself.
func onSmallDisk(t *testing.T, test func(mount string)) {
	if mount := os.Getenv(smallDiskVariable); mount != "" {
		if err := syscall.Mount("tmpfs", mount, "tmpfs", 0, "size=32m"); err != nil {
			t.Skip("cannot mount: ", err)
		}
		test(mount)
		return
	}
	cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.v", "-test.run", "^"+t.Name()+"$")
	cmd.Env = append(os.Environ(), smallDiskVariable+"="+t.TempDir())
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags: syscall.CLONE_NEWUSER, Unshareflags: syscall.CLONE_NEWNS,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}}, GidMappings: []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}},
	}
	output, err := cmd.CombinedOutput()
	switch {
	case errors.As(err, new(*exec.ExitError)):
		t.Fatalf("%v\n%s", err, output)
	case err != nil, strings.Contains(string(output), "--- SKIP"):
		t.Skipf("this kernel gives a test no file system of its own: %v\n%s", err, output)
	}
}

func openReal(t *testing.T, mount string, least int64) *rig {
	t.Helper()
	e, err := engine.Open(filepath.Join(mount, dir), engine.Options{MinFreeBytes: least})
	ok(t, err)
	r := newRig(t, e, nil)
	ok(t, r.DeclareQueue(r.ctx, "jobs", queue.Config{}))
	return r
}

func TestRealDiskRunsOutOfRoom(t *testing.T) {
	onSmallDisk(t, func(mount string) {
		ballast := filepath.Join(mount, "ballast")
		ok(t, os.WriteFile(ballast, make([]byte, 24<<20), 0o600))
		r, count := openReal(t, mount, 1), -1
		var err error
		for err == nil {
			count++
			err = r.publish(body(count, 100_000))
		}
		if !errors.Is(err, engine.ErrDiskFull) {
			fails(t, err, engine.ErrStore, "the disk is full")
		}
		_ = r.Close() // it may have failed
		_, err = engine.Open(filepath.Join(mount, dir), engine.Options{})
		fails(t, err, engine.ErrStore, "the disk is full")

		ok(t, os.Remove(ballast))
		openReal(t, mount, 1).holds(count)
	})
}
