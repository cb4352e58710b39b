// Package testbin builds the qengine binary for end-to-end tests, and runs it
// as a real daemon on loopback.
package testbin

import (
	"crypto/sha256"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"sync"
	"testing"

	"github.com/rogpeppe/go-internal/lockedfile"

	"github.com/queuegraph/qengine/internal/testenv"
)

var build struct {
	once sync.Once
	err  error
}

// Path returns a binary built from the repository as it stands, which lasts as
// long as the test. All packages' tests share one build, so it is linked once.
func Path(t testing.TB) string {
	t.Helper()
	root, name := testenv.Root(t), "qengine"
	if runtime.GOOS == "windows" {
		name += ".exe"
	}
	checkout := sha256.Sum256([]byte(root))
	dir := filepath.Join(os.TempDir(), fmt.Sprintf("qengine-test-%d-%x", os.Getuid(), checkout[:6]))
	if err := os.MkdirAll(dir, 0o700); err != nil {
		t.Fatal(err)
	}
	unlock, err := lockedfile.MutexAt(filepath.Join(dir, "lock")).Lock()
	if err != nil {
		t.Fatal(err)
	}
	defer unlock()

	shared := filepath.Join(dir, name)
	build.once.Do(func() {
		cmd := exec.Command("go", "build", "-buildvcs=false", "-ldflags=-s -w", "-o", shared, "./cmd/qengine")
		cmd.Dir = root
		if output, err := cmd.CombinedOutput(); err != nil {
			build.err = fmt.Errorf("building qengine: %w\n%s", err, output)
		}
	})
	if build.err != nil {
		t.Fatal(build.err)
	}
	// A link of its own keeps a later build from changing the binary in mid-test.
	own := filepath.Join(t.TempDir(), name)
	if err := os.Link(shared, own); err != nil {
		return shared // the folders are on different filesystems
	}
	return own
}
