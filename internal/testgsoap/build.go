// Package testgsoap builds and runs a WS-RM peer on Debian's gSOAP, for tests
// against a stack that is not ours. A test skips where gSOAP is missing.
package testgsoap

import (
	"crypto/sha256"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/lockedfile"

	"github.com/queuegraph/qengine/internal/testenv"
)

// Build returns the peer for a WS-RM version ("1.0" or "1.1") and a SOAP
// version ("1.1" or "1.2"). It is compiled once for each state of its sources,
// and all packages' tests share the result.
func Build(t testing.TB, rm, soap string) Peer {
	t.Helper()
	for tool, source := range map[string]string{"soapcpp2": "gsoap", "gcc": "gcc", "pkg-config": "pkgconf"} {
		testenv.Tool(t, tool, "Debian's "+source)
	}
	inputs, err := exec.Command("pkg-config", "--modversion", "gsoap").Output()
	if err != nil {
		testenv.Missing(t, "the gSOAP library is missing: install Debian's libgsoap-dev")
	}
	sources := filepath.Join(testenv.Root(t), "internal", "testgsoap", "testdata")
	for _, name := range []string{"build", "peer.c", "service.h"} {
		source, err := os.ReadFile(filepath.Join(sources, name))
		must(t, err)
		inputs = append(inputs, source...)
	}
	dir := filepath.Join(os.TempDir(), fmt.Sprintf("qengine-gsoap-%d-%.8x", os.Getuid(), sha256.Sum256(inputs)))
	must(t, os.MkdirAll(dir, 0o700))
	program := filepath.Join(dir, strings.ReplaceAll("wsrm"+rm+"-soap"+soap, ".", ""))
	unlock, err := lockedfile.MutexAt(program + ".lock").Lock()
	must(t, err)
	defer unlock()
	if _, err := os.Stat(program); err != nil {
		if output, err := exec.Command("sh", filepath.Join(sources, "build"), rm, soap, program).CombinedOutput(); err != nil {
			t.Fatalf("building the gSOAP peer: %v\n%s", err, output)
		}
	}
	return Peer{program: program}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
