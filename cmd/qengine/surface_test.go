package main

import (
	"encoding/json"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/diff"

	"github.com/queuegraph/qengine/credit"
	"github.com/queuegraph/qengine/deadletter"
	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/internal/cluster"
	"github.com/queuegraph/qengine/internal/config"
	"github.com/queuegraph/qengine/internal/testenv"
	"github.com/queuegraph/qengine/internal/wire"
	"github.com/queuegraph/qengine/queue"
)

// A record is what one part of the surface is now. Scripts outside the project
// depend on it, so testdata/surface pins it: lines may be added there, but none changed or removed.
type record struct{ strings.Builder }

func (r *record) line(format string, args ...any) {
	r.WriteString(strings.TrimRight(fmt.Sprintf(format, args...), " ") + "\n")
}

func (r *record) pin(t *testing.T, name string) {
	t.Helper()
	path := filepath.Join("testdata", "surface", name)
	if *update {
		succeed(t, os.WriteFile(path, []byte(r.String()), 0o644))
	}
	pinned, err := os.ReadFile(path)
	succeed(t, err)
	pinned = []byte(strings.ReplaceAll(string(pinned), "\r\n", "\n"))
	if changes := diff.Diff(path, pinned, "now", []byte(r.String())); changes != nil {
		t.Errorf("%s\nIf this breaks no user, run: go test ./cmd/qengine -run Surface -update", changes)
	}
}

func succeed(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// inSource returns, sorted, what the first group of pattern matches in the product's code under a folder.
func inSource(t *testing.T, folder, pattern string) []string {
	found, expression := map[string]bool{}, regexp.MustCompile(pattern)
	root := os.DirFS(filepath.Join(testenv.Root(t), folder))
	succeed(t, fs.WalkDir(root, ".", func(path string, d fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case d.IsDir() && path != "." && (strings.Contains(d.Name(), "test") || path == "bench" || d.Name()[0] == '.'):
			return fs.SkipDir
		case !strings.HasSuffix(path, ".go") || strings.HasSuffix(path, "_test.go"):
			return nil
		}
		code, err := fs.ReadFile(root, path)
		for _, m := range expression.FindAllSubmatch(code, -1) {
			found[string(m[1])] = true
		}
		return err
	}))
	return slices.Sorted(maps.Keys(found))
}

// The keys of these objects are names, or are pinned in types.txt or graph-file.txt.
var pinnedElsewhere = []string{"queues", "selectors", "producers", "headers", "targets", "config", "totals", "commits", "findings", "message"}

// shape describes the first JSON value in data by its keys and their types.
func shape(data []byte) string {
	var value any
	switch {
	case len(data) == 0:
		return ""
	case json.NewDecoder(strings.NewReader(string(data))).Decode(&value) != nil:
		return "text"
	}
	return shapeOf(value, true)
}

func shapeOf(value any, inside bool) string {
	switch v := value.(type) {
	case map[string]any:
		if !inside {
			return "object"
		}
		var members []string
		for _, key := range slices.Sorted(maps.Keys(v)) {
			members = append(members, key+": "+shapeOf(v[key], !slices.Contains(pinnedElsewhere, key)))
		}
		return "{" + strings.Join(members, ", ") + "}"
	case []any:
		if !inside || len(v) == 0 {
			return "list"
		}
		return "[" + shapeOf(v[0], true) + "]"
	case float64:
		return "number"
	case nil:
		return "null"
	}
	return reflect.TypeOf(value).String()
}

// TestSurfaceOfJSONTypes pins the keys that an answer leaves out while they are empty, and those of requests.
func TestSurfaceOfJSONTypes(t *testing.T) {
	var r record
	for name, value := range map[string]any{
		"stats": graph.Stats{}, "why": graph.Explanation{}, "changes": graph.Changes{}, "audit": credit.Audit{}, "error": wire.Error{},
		"peek-request": queue.PeekOptions{}, "page": queue.Page{}, "receipt": queue.Receipt{}, "delete-request": queue.DeleteOptions{},
		"redrive-request": deadletter.RedriveOptions{}, "redrive": deadletter.RedriveResult{},
		"consumer-request": wire.ConsumerRequest{}, "consumer": wire.ConsumerReply{}, "fetch-request": wire.FetchRequest{},
		"deliveries": wire.Deliveries{}, "settle-request": wire.SettleRequest{}, "info": wire.Info{}, "cluster": cluster.Status{},
	} {
		r.keys(name, reflect.TypeOf(value), "")
	}
	lines := slices.Compact(slices.Sorted(strings.Lines(r.String())))
	r.Reset()
	r.WriteString(strings.Join(lines, ""))
	r.pin(t, "types.txt")
}

func (r *record) keys(path string, t reflect.Type, options string) {
	switch kind := t.Kind(); {
	case kind == reflect.Pointer:
		r.keys(path, t.Elem(), options)
	case t.Implements(reflect.TypeFor[json.Marshaler]()), t == reflect.TypeFor[[]byte]():
		encoded, _ := json.Marshal(reflect.Zero(t).Interface())
		r.line("%s %s", path, strings.NewReplacer("null", "base64", "{}", "settings").Replace(shape(encoded)))
	case kind == reflect.Slice:
		r.keys(path+"[]", t.Elem(), "")
	case kind == reflect.Map:
		r.keys(path+".*", t.Elem(), "")
	case kind == reflect.Struct:
		for _, field := range reflect.VisibleFields(t) {
			if key, options, _ := strings.Cut(field.Tag.Get("json"), ","); field.IsExported() && key != "-" && (key != "" || !field.Anonymous) {
				r.keys(path+"."+key, field.Type, options)
			}
		}
	case kind == reflect.String, strings.Contains(options, "string"):
		r.line("%s string", path)
	case kind == reflect.Bool:
		r.line("%s bool", path)
	default:
		r.line("%s number", path)
	}
}

var offeredKeys = regexp.MustCompile(`"\?" is not a setting .*: use (.*)`)

// TestSurfaceOfTheGraphFile finds every key by what the parser offers in place of an unknown one.
func TestSurfaceOfTheGraphFile(t *testing.T) {
	var r record
	var explore func(path, file string) bool
	explore = func(path, file string) bool {
		_, err := config.ParseRemote("probe", fmt.Appendf(nil, file, `{"?": 1}`))
		offer := offeredKeys.FindStringSubmatch(fmt.Sprint(err))
		if offer == nil {
			return false
		}
		for _, key := range slices.Sorted(strings.SplitSeq(offer[1], ", ")) {
			r.line("%s", path+key)
			within := func(form string) string { return fmt.Sprintf(file, "{"+key+": "+form+"}") }
			_ = explore(path+key+".", within("%s")) || explore(path+key+"[].", within("[%s]")) || explore(path+key+".*.", within("{name: %s}"))
		}
		return true
	}
	explore("", "%s")
	r.pin(t, "graph-file.txt")
}

func TestSurfaceOfNames(t *testing.T) {
	var r record
	for _, code := range inSource(t, "queue", `&Error\{"(\w+)"`) {
		r.line("error %s %d", code, wire.Status(&queue.Error{Code: code}))
	}
	for _, kind := range []struct{ name, folder, pattern string }{
		{"header", ".", `"(Qengine-[\w-]+)"`},
		{"variable", ".", `"(QENGINE_[A-Z_]+)[="]`},
		{"outcome", "queue", `\bOutcome = "([\w-]+)"`},
		{"state", "queue", `\bState = "([\w-]+)"`},
		{"reason", "deadletter", `\bReason = "([\w-]+)"`},
		{"cause", "graph", `\bCause = "([\w-]+)"`},
	} {
		names := inSource(t, kind.folder, kind.pattern)
		if len(names) == 0 {
			t.Errorf("no %s is found under %s", kind.name, kind.folder)
		}
		for _, name := range names {
			r.line("%s %s", kind.name, name)
		}
	}
	r.pin(t, "names.txt")
}
