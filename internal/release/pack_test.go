package main

import (
	"archive/zip"
	"bytes"
	"io/fs"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/queuegraph/qengine/internal/testbin"
	"github.com/queuegraph/qengine/internal/testenv"
)

func TestAnUnpackedArchiveRunsTheREADMEsFirstExample(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("it is unpacked with Linux's tools")
	}
	r := &reader{t: t, dir: t.TempDir()}
	archive, err := pack(testenv.Root(t), testbin.Path(t), r.dir)
	check(t, err)
	check(t, writeChecksums(filepath.Join(r.dir, "SHA256SUMS"), []string{archive}))
	r.run("sha256sum --check --strict SHA256SUMS && tar xzf *.tar.gz")
	r.dir = strings.TrimSuffix(archive, ".tar.gz")

	notices := read(t, r.dir, "THIRD-PARTY-LICENSES.txt")
	for _, want := range []string{
		"==== Go 1.", "==== github.com/cockroachdb/pebble/v2 v2.", "==== github.com/hashicorp/raft v1.", "Mozilla Public License",
		"Expat maintainers", "musl (copyright", "cloudlibc (copyright",
	} {
		if !strings.Contains(notices, want) {
			t.Errorf("the third-party licences lack %q", want)
		}
	}
	// The notice of what is inside go-graphviz is written for one version of it.
	linked := regexp.MustCompile(`==== (github.com/goccy/go-graphviz v\S+): `).FindStringSubmatch(notices)
	if linked == nil || !strings.Contains(notices, "inside "+linked[1]+" ") {
		t.Errorf("the third-party licences lack a notice of the Graphviz in %q", linked)
	}
	s := readmeSnippets(t, r.dir)
	r.serve(filepath.Join(r.dir, "qengine"), s.serve)
	r.follow(s.firstExample)
}

func TestAZipHoldsItsMembers(t *testing.T) {
	var archive bytes.Buffer
	check(t, writeZip(&archive, []member{{"q/qengine.exe", 0o755, []byte("program")}}, time.Now()))
	files, err := zip.NewReader(bytes.NewReader(archive.Bytes()), int64(archive.Len()))
	check(t, err)
	if data, err := fs.ReadFile(files, "q/qengine.exe"); err != nil || string(data) != "program" {
		t.Fatalf("got %q, %v", data, err)
	}
}
