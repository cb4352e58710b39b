package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/queuegraph/qengine/internal/testbin"
	"github.com/queuegraph/qengine/internal/testenv"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func read(t *testing.T, elem ...string) string {
	t.Helper()
	data, err := os.ReadFile(filepath.Join(elem...))
	check(t, err)
	return string(data)
}

// A reader follows the README in a shell.
type reader struct {
	t   *testing.T
	dir string
	env []string
}

func (r *reader) run(command string) string {
	r.t.Helper()
	cmd, errors := exec.CommandContext(r.t.Context(), "sh", "-c", command), new(strings.Builder)
	cmd.Dir, cmd.Env, cmd.Stderr = r.dir, append(os.Environ(), r.env...), errors
	output, err := cmd.Output()
	if err != nil {
		r.t.Fatalf("%s: %v\n%s%s", command, err, output, errors)
	}
	return string(output)
}

// serve runs a serve command on free ports, where the commands after it find the daemon.
func (r *reader) serve(program, command string) {
	r.t.Chdir(r.dir)
	daemon := testbin.StartProgram(r.t, program, strings.Fields(strings.TrimPrefix(command, "qengine serve"))...)
	r.env = append(r.env, "QENGINE_URL="+daemon.URL, "PATH="+filepath.Dir(program)+string(os.PathListSeparator)+os.Getenv("PATH"))
}

// follow runs each command of a transcript, which must print what is shown.
func (r *reader) follow(transcript string) {
	r.t.Helper()
	for _, step := range regexp.MustCompile(`(?m)^\$ `).Split(transcript, -1)[1:] {
		command, shown, _ := strings.Cut(step, "\n")
		if got := r.run(command); got != shown {
			r.t.Fatalf("%s printed\n%s\nand the README shows\n%s", command, got, shown)
		}
	}
}

type snippets struct{ test, install, serve, firstExample, program, runProgram string }

func readmeSnippets(t *testing.T, dir string) snippets {
	t.Helper()
	testenv.Tool(t, "sh", "a POSIX shell")
	var blocks []string
	for _, match := range regexp.MustCompile("(?s)```\\w*\n(.*?)```").FindAllStringSubmatch(read(t, dir, "README.md"), -1) {
		blocks = append(blocks, match[1])
	}
	if len(blocks) != 4 || strings.Count(blocks[0], "\n") != 3 {
		t.Fatal("the README has gained or lost a snippet: have these tests run each one")
	}
	start := strings.Split(regexp.MustCompile(` +#.*`).ReplaceAllString(blocks[0], ""), "\n")
	return snippets{start[0], start[1], start[2], blocks[1], blocks[2], blocks[3]}
}

func TestTheREADMEsCommandsWorkInAClone(t *testing.T) {
	root, bin := testenv.Root(t), t.TempDir()
	s, r := readmeSnippets(t, root), &reader{t: t, dir: root, env: []string{"GOBIN=" + bin}}
	if !strings.Contains(read(t, root, ".ci", "run"), "\n"+s.test+"\n") {
		t.Errorf("CI does not run %q", s.test)
	}
	r.run(s.install)
	r.serve(filepath.Join(bin, "qengine"), s.serve)
	r.follow(s.firstExample)
}

func TestTheREADMEsProgramRunsInANewModule(t *testing.T) {
	root := testenv.Root(t)
	s, r := readmeSnippets(t, root), &reader{t: t, dir: t.TempDir()}
	check(t, os.WriteFile(filepath.Join(r.dir, "main.go"), []byte(s.program), 0o644))
	r.follow(strings.ReplaceAll(s.runProgram, "../qengine", "'"+root+"'"))
}

func TestEveryLinkInTheManualLeadsSomewhere(t *testing.T) {
	root := testenv.Root(t)
	pages, err := filepath.Glob(filepath.Join(root, "docs", "*.md"))
	check(t, err)
	for _, page := range append(pages, filepath.Join(root, "README.md")) {
		for _, link := range regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]+))?\)`).FindAllStringSubmatch(read(t, page), -1) {
			target := page
			if link[1] != "" {
				target = filepath.Join(filepath.Dir(page), link[1])
			}
			if _, err := os.Stat(target); err != nil {
				t.Errorf("%s: %v", filepath.Base(page), err)
			} else if heading := `(?im)^#+ \W*` + strings.ReplaceAll(regexp.QuoteMeta(link[2]), "-", `\W+`) + `\W*$`; link[2] != "" && !regexp.MustCompile(heading).MatchString(read(t, target)) {
				t.Errorf("%s: %s has no heading %q", filepath.Base(page), filepath.Base(target), link[2])
			}
		}
	}
}
