package sim_test

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/queuegraph/qengine/internal/testenv"
)

// A mutant is a bug, patched into a copy of a package. The variable mutant turns it on.
type mutant struct {
	name, pkg      string
	original, with string
	caught         string // a pattern for what the simulation must say
}

var mutants = []mutant{
	{
		name: "remove-a-sync", pkg: "store",
		original: "return l.db.ApplyNoSyncWait(batch, pebble.Sync)",
		with:     "if mutant == \"remove-a-sync\" { return l.db.Apply(batch, pebble.NoSync) }\nreturn l.db.ApplyNoSyncWait(batch, pebble.Sync)",
		caught:   "are lost|are gone|was confirmed|were accepted|sync failed",
	},
	{
		name: "pay-twice", pkg: "core",
		original: "via.account.Pay()",
		with:     "via.account.Pay()\nif mutant == \"pay-twice\" { via.account.Pay() }",
		caught:   "do not balance|the books say",
	},
	{
		name: "skip-a-recall", pkg: "core",
		original: "func (c *Core) recall(s *selectorState) {",
		with:     "func (c *Core) recall(s *selectorState) {\nif mutant == \"skip-a-recall\" { return }\n",
		caught:   "was not recalled",
	},
	{
		// The books still balance, so only the ledger can tell.
		name: "drop-a-retry", pkg: "core",
		original: "func (c *Core) retryAfter(r ref, delay time.Duration) {",
		with:     "func (c *Core) retryAfter(r ref, delay time.Duration) {\nif mutant == \"drop-a-retry\" { c.discard(r, expired); return }\n",
		caught:   "are lost",
	},
}

func TestSimulationCatchesBugs(t *testing.T) {
	binary := buildMutants(t)
	for _, m := range mutants {
		t.Run(m.name, func(t *testing.T) {
			cmd := exec.CommandContext(t.Context(), binary)
			cmd.Env = append(os.Environ(), "MUTANT="+m.name)
			output, err := cmd.CombinedOutput()
			if t.Logf("%s", output); err != nil || !regexp.MustCompile(m.caught).Match(output) {
				t.Errorf("the simulation did not say %q: %v", m.caught, err)
			}
		})
	}
}

// buildMutants compiles the simulation with every mutant in it, and leaves the sources alone.
func buildMutants(t *testing.T) (binary string) {
	root, scratch := testenv.Root(t), t.TempDir()
	patched := map[string]string{}
	for _, m := range mutants {
		dir := filepath.Join(root, "internal", m.pkg)
		patched[filepath.Join(dir, "mutant.go")] = "package " + m.pkg + "\nimport \"os\"\nvar mutant = os.Getenv(\"MUTANT\")\n"
		path, source := findSource(t, dir, m.original)
		if earlier, exists := patched[path]; exists {
			source = earlier
		}
		patched[path] = strings.Replace(source, m.original, m.with, 1)
	}
	var overlay struct{ Replace map[string]string }
	overlay.Replace = map[string]string{}
	for path, source := range patched {
		overlay.Replace[path] = writeFile(t, filepath.Join(scratch, filepath.Base(filepath.Dir(path))+"_"+filepath.Base(path)), []byte(source))
	}
	text, err := json.Marshal(overlay)
	if err != nil {
		t.Fatal(err)
	}
	binary = filepath.Join(scratch, "mutant.exe")
	cmd := exec.CommandContext(t.Context(), "go", "build", "-buildvcs=false", "-ldflags=-s -w",
		"-overlay", writeFile(t, filepath.Join(scratch, "overlay.json"), text), "-o", binary, "./testdata/mutant")
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	return binary
}

func findSource(t *testing.T, dir, text string) (path, source string) {
	paths, _ := filepath.Glob(filepath.Join(dir, "*.go")) // the pattern is valid
	for _, path := range paths {
		if source, err := os.ReadFile(path); err == nil && strings.Contains(string(source), text) && !strings.HasSuffix(path, "_test.go") {
			return path, string(source)
		}
	}
	t.Fatalf("no file in %s has %q any more: move the mutant with the code", dir, text)
	return "", ""
}

func writeFile(t *testing.T, path string, content []byte) string {
	if err := os.WriteFile(path, content, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}
