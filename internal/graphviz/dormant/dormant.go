// Package dormant keeps go-graphviz from starting with the program, and lends
// out the WebAssembly build of Graphviz that it embeds.
//
// Left alone, that library's init compiles Graphviz before main runs, in every
// command, and runs whatever native code it finds in its cache in the shared
// temporary folder. It has no option against either.
//
// This package must import nothing but unsafe: that makes it initialise before the library.
package dormant

import _ "unsafe" // for go:linkname

// Wasm is Graphviz, in a program that links go-graphviz.
//
//go:linkname Wasm github.com/goccy/go-graphviz/internal/wasm.wasmFile
var Wasm []byte

// initTask is how the Go runtime records a package's initialisation.
type initTask struct{ state, functions uint32 }

//go:linkname library github.com/goccy/go-graphviz/internal/wasm..inittask
var library initTask

func init() {
	const notStarted, done = 0, 2
	// A Go that keeps the record otherwise is left to start the library, which is slow but works.
	if library == (initTask{state: notStarted, functions: 1}) {
		library.state = done
	}
}
