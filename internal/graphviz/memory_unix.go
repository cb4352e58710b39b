//go:build unix

package graphviz

import (
	"context"

	"github.com/tetratelabs/wazero/experimental"
	"golang.org/x/sys/unix"
)

// withMemory gives a run its memory from outside Go's heap, until release. In
// the heap, each growth is a copy that holds up the garbage collector, and so the engine.
func withMemory(ctx context.Context) (_ context.Context, release func(), _ error) {
	pages, err := unix.Mmap(-1, 0, mostMemory, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_ANON|unix.MAP_PRIVATE)
	if err != nil {
		return nil, nil, err
	}
	allocate := experimental.MemoryAllocatorFunc(func(_, _ uint64) experimental.LinearMemory { return mapping(pages) })
	return experimental.WithMemoryAllocator(ctx, allocate), func() { _ = unix.Munmap(pages) }, nil
}

// A mapping takes up only the pages that are touched.
type mapping []byte

func (m mapping) Reallocate(size uint64) []byte { return m[:size] }

func (mapping) Free() {}
