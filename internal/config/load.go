// Package config reads graph files, in YAML or JSON, and reports every mistake
// in one at once, with its line and the likely fix.
package config

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/queue"
)

// MaxFileBytes bounds a graph file.
const MaxFileBytes = 4 << 20

// Load reads the graph file at path, with this process's environment. The
// definition's Annex holds the users, nats and wsrm sections: see [DecodeAnnex].
// Mistakes in the file come as [Mistakes].
func Load(path string) (graph.Definition, error) {
	data, err := readAtMost(path, MaxFileBytes+1)
	if err != nil {
		return graph.Definition{}, fmt.Errorf("cannot read the graph file: %w", err)
	}
	return Parse(path, data)
}

// Parse is Load for a file that has been read. Relative paths in it start at the folder of name.
func Parse(name string, data []byte) (graph.Definition, error) {
	dir, err := filepath.Abs(filepath.Dir(name))
	if err != nil {
		return graph.Definition{}, fmt.Errorf("cannot find the folder of %s: %w", name, err)
	}
	p := &parser{file: name, dir: dir}
	return p.parse(data)
}

// ParseRemote is Parse for a file that was sent from elsewhere. It reads
// nothing from this process's environment or disk.
func ParseRemote(name string, data []byte) (graph.Definition, error) {
	p := &parser{file: name, remote: true}
	return p.parse(data)
}

func readAtMost(path string, limit int64) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return io.ReadAll(io.LimitReader(f, limit))
}

// A parser holds the state of reading one file.
type parser struct {
	file   string
	dir    string
	remote bool

	queues   map[string]queue.Config
	mistakes Mistakes
	expanded int // bytes that variables have added
}

func (p *parser) parse(data []byte) (graph.Definition, error) {
	root := p.document(data)
	if root == nil {
		return graph.Definition{}, p.result()
	}
	// The other sections name queues, so those come first wherever they stand.
	sections := map[string]value{}
	for _, e := range (value{p: p, node: root, label: "the file", line: root.Line}).entries(strings.ToLower) {
		if key := strings.ToLower(e.key); !strings.HasPrefix(key, "x-") && e.knownKey("graph file", sectionNames) {
			sections[key] = e.value
		}
	}
	section := func(name string) value {
		if v, ok := sections[name]; ok {
			return v
		}
		return value{p: p, node: nothing(), label: name}
	}
	p.queues = parseQueues(section("queues"))
	d := graph.Definition{Queues: p.queues, Selectors: parseSelectors(section("selectors"))}
	annex := Annex{Users: parseUsers(section("users")), NATS: parseNATS(section("nats")), WSRM: parseWSRM(section("wsrm"))}
	if err := p.result(); err != nil {
		return graph.Definition{}, err
	}
	var err error
	d.Annex, err = json.Marshal(annex)
	return d, err
}

var sectionNames = []string{"queues", "selectors", "nats", "wsrm", "users"}
