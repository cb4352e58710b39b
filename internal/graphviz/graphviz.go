// Package graphviz runs Graphviz's dot, in the WebAssembly build that
// goccy/go-graphviz ships. Each run has a bounded memory of its own, sees no
// file, and stops when its context ends; the library's own API offers none of that.
package graphviz

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"

	// This is the one package of the library that links Graphviz and has no init that calls it.
	_ "github.com/goccy/go-graphviz/cdt"
	"github.com/tetratelabs/wazero"
	"github.com/tetratelabs/wazero/api"
	"github.com/tetratelabs/wazero/imports/wasi_snapshot_preview1"

	"github.com/queuegraph/qengine/internal/graphviz/dormant"
)

const (
	mostMemory = 64 << 20
	pageBytes  = 64 << 10
)

// A Program is Graphviz, compiled. It is safe for concurrent use.
type Program struct {
	runtime wazero.Runtime
	module  wazero.CompiledModule
}

// Load returns the Program. The first call compiles it, which takes most of a second.
var Load = sync.OnceValues(func() (*Program, error) {
	// The checks for a context's end are also where Go can stop the goroutine.
	// Without them, a garbage collection would halt the engine until a layout ends.
	config := wazero.NewRuntimeConfig().WithCloseOnContextDone(true).WithMemoryLimitPages(mostMemory / pageBytes)
	p := &Program{runtime: wazero.NewRuntimeWithConfig(context.Background(), config)}
	if err := p.compile(context.Background()); err != nil {
		return nil, fmt.Errorf("compiling Graphviz: %w", err)
	}
	return p, nil
})

func (p *Program) compile(ctx context.Context) (err error) {
	if p.module, err = p.runtime.CompileModule(ctx, dormant.Wasm); err != nil {
		return err
	}
	if _, err := wasi_snapshot_preview1.Instantiate(ctx, p.runtime); err != nil {
		return err
	}
	// The build imports callbacks for plugins written in Go. None is installed, so none is called.
	callbacks := p.runtime.NewHostModuleBuilder("env")
	for _, f := range p.module.ImportedFunctions() {
		if module, name, _ := f.Import(); module == "env" {
			callbacks.NewFunctionBuilder().WithGoFunction(api.GoFunc(func(context.Context, []uint64) {}), f.ParamTypes(), f.ResultTypes()).Export(name)
		}
	}
	_, err = callbacks.Instantiate(ctx)
	return err
}

// SVG lays out a graph in the DOT language, as `dot -Tsvg` does.
func (p *Program) SVG(ctx context.Context, source string) ([]byte, error) {
	ctx, release, err := withMemory(ctx)
	if err != nil {
		return nil, fmt.Errorf("reserving memory: %w", err)
	}
	defer release()
	var said complaint
	module, err := p.runtime.InstantiateModule(ctx, p.module, wazero.NewModuleConfig().WithName("").WithStderr(&said).WithStartFunctions())
	if err != nil {
		return nil, err
	}
	defer module.Close(ctx)
	r := run{ctx: ctx, module: module}
	svg := r.dot(source)
	switch {
	case r.err == nil:
		return svg, nil
	case ctx.Err() != nil:
		return nil, ctx.Err()
	case len(said) > 0:
		r.err = errors.New(string(said))
	}
	firstLine, _, _ := strings.Cut(r.err.Error(), "\n")
	return nil, errors.New(firstLine)
}

// A complaint is the start of what Graphviz writes to its standard error.
type complaint []byte

func (c *complaint) Write(p []byte) (int, error) {
	const mostBytes = 200
	*c = append(*c, p[:min(len(p), mostBytes-len(*c))]...)
	return len(p), nil
}

// A run calls Graphviz's C API, and does nothing after its first error. It
// frees nothing, since the memory goes as a whole.
type run struct {
	ctx    context.Context
	module api.Module
	err    error
}

func (r *run) dot(source string) []byte {
	r.call("__wasm_call_ctors")
	gvc := r.pointer("gvContextPlugins", 0, 0)
	for _, plugin := range []string{"gvplugin_dot_layout_LTX_library", "gvplugin_core_LTX_library"} {
		r.call("gvAddLibrary", gvc, r.module.ExportedGlobal(plugin).Get())
	}
	graph := r.pointer("agmemread", r.text(source))
	r.succeed("gvLayout", gvc, graph, r.text("dot"))
	startAt, lengthAt := r.pointer("malloc", 4), r.pointer("malloc", 4)
	r.succeed("gvRenderData", gvc, graph, r.text("svg"), startAt, lengthAt)

	memory := r.module.Memory()
	start, _ := memory.ReadUint32Le(uint32(startAt))
	length, _ := memory.ReadUint32Le(uint32(lengthAt))
	svg, inBounds := memory.Read(start, length)
	r.check(inBounds, "gvRenderData")
	return bytes.Clone(svg)
}

func (r *run) call(function string, arguments ...uint64) uint64 {
	if r.err != nil {
		return 0
	}
	var results []uint64
	if results, r.err = r.module.ExportedFunction(function).Call(r.ctx, arguments...); len(results) == 0 {
		return 0
	}
	return uint64(uint32(results[0]))
}

func (r *run) check(ok bool, function string) {
	if !ok && r.err == nil {
		r.err = errors.New(function + " failed")
	}
}

// succeed calls a function that returns a status.
func (r *run) succeed(function string, arguments ...uint64) {
	r.check(r.call(function, arguments...) == 0, function)
}

// pointer calls a function that returns NULL when it fails.
func (r *run) pointer(function string, arguments ...uint64) uint64 {
	p := r.call(function, arguments...)
	r.check(p != 0, function)
	return p
}

func (r *run) text(s string) uint64 {
	p := r.pointer("malloc", uint64(len(s)+1))
	r.check(r.err == nil && r.module.Memory().WriteString(uint32(p), s+"\x00"), "malloc")
	return p
}
