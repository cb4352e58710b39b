package main

import (
	"debug/buildinfo"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
)

var noticeName = regexp.MustCompile(`(?i)^(licen[cs]e|copying|notice|patents)([-.].*)?$`)

// thirdPartyNotices gathers the licence files of Go and of every module linked into a program.
func thirdPartyNotices(checkout string, info *buildinfo.BuildInfo) ([]byte, error) {
	titles, query := []string{"Go " + strings.TrimPrefix(info.GoVersion, "go")}, []string{"list", "-m", "-f", "{{.Dir}}"}
	for _, dep := range info.Deps {
		titles, query = append(titles, dep.Path+" "+dep.Version), append(query, dep.Path)
	}
	goRoot, err := askGo(checkout, "env", "GOROOT")
	if err != nil {
		return nil, err
	}
	moduleDirs, err := askGo(checkout, query...)
	if err != nil {
		return nil, err
	}
	text := []byte("qengine is built with the following. Each one's source is its Go module, at the version given.\n")
	for i, dir := range append(goRoot, moduleDirs...) {
		files, err := os.ReadDir(dir)
		if err != nil {
			return nil, err
		}
		before := len(text)
		for _, f := range files {
			if f.IsDir() || !noticeName.MatchString(f.Name()) {
				continue
			}
			notice, err := os.ReadFile(filepath.Join(dir, f.Name()))
			if err != nil {
				return nil, err
			}
			text = fmt.Appendf(text, "\n==== %s: %s ====\n\n%s", titles[i], f.Name(), notice)
		}
		if len(text) == before {
			return nil, fmt.Errorf("%s has no licence file in %s", titles[i], dir)
		}
	}
	return text, nil
}

func askGo(dir string, args ...string) (lines []string, err error) {
	cmd := exec.Command("go", args...)
	cmd.Dir, cmd.Stderr = dir, os.Stderr
	output, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("go %s: %w", args[0], err)
	}
	return strings.Split(strings.TrimSpace(string(output)), "\n"), nil
}
