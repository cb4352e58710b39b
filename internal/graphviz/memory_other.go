//go:build !unix

package graphviz

import "context"

// withMemory leaves a run's memory in Go's heap.
func withMemory(ctx context.Context) (_ context.Context, release func(), _ error) {
	return ctx, func() {}, nil
}
