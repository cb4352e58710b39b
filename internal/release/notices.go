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

// graphvizNotice covers what go-graphviz embeds as WebAssembly, for which its module has no licence file.
const graphvizNotice = `
==== Graphviz 12.1.2, inside github.com/goccy/go-graphviz v0.2.10 ====

Graphviz, copyright AT&T and its other contributors, is under the Eclipse Public
License 1.0: https://www.eclipse.org/legal/epl-v10.html. Its source is at
https://gitlab.com/graphviz/graphviz, and the additions that make it WebAssembly
are in that module's internal/wasm/build. Its contributors give no warranty or
condition of any kind, and are liable for no damages. Any term that differs from
that licence is offered by qengine's authors alone.

That build also holds Expat 2.6.3 (https://github.com/libexpat/libexpat) and the C
library of wasi-sdk 24 (https://github.com/WebAssembly/wasi-libc), under the MIT
licence, whose terms are above. Expat is copyright 1998-2000 Thai Open Source
Software Center Ltd and Clark Cooper, and 2001-2022 Expat maintainers. The C
library is copyright its authors, and draws on musl (copyright 2005-2020 Rich
Felker and others, MIT) and on cloudlibc (copyright 2015-2017 Nuxi and
contributors, BSD 2-Clause: https://opensource.org/license/bsd-2-clause).
`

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
	return append(text, graphvizNotice...), nil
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
