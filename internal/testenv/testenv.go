// Package testenv finds what tests need from outside the repository.
package testenv

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// Missing skips the test for the given reason. With QENGINE_REQUIRE_ALL set,
// as in CI, it fails the test instead.
func Missing(t testing.TB, reason string) {
	t.Helper()
	if os.Getenv("QENGINE_REQUIRE_ALL") != "" {
		t.Fatal("required but missing: " + reason)
	}
	t.Skip(reason)
}

// Tool returns the path of a program on PATH. source says where to get it.
func Tool(t testing.TB, name, source string) string {
	t.Helper()
	path, err := exec.LookPath(name)
	if err != nil {
		Missing(t, name+" is not on PATH: install "+source)
	}
	return path
}

// Root returns the repository's top folder.
func Root(t testing.TB) string {
	t.Helper()
	dir, err := os.Getwd()
	if err != nil {
		t.Fatal(err)
	}
	for {
		if _, err := os.Stat(filepath.Join(dir, "internal", "testenv")); err == nil {
			return dir
		}
		parent := filepath.Dir(dir)
		if parent == dir {
			t.Fatal("the test is not running inside the repository")
		}
		dir = parent
	}
}

// Shared returns a path in the folder of public test files beside the repository.
func Shared(t testing.TB, elem ...string) string {
	t.Helper()
	path := filepath.Join(Root(t), "..", "shared", filepath.Join(elem...))
	if _, err := os.Stat(path); err != nil {
		Missing(t, "the public test files are not beside the repository: "+err.Error())
	}
	return path
}
