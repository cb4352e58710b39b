// Package onstore opens an engine on a store that is open already, such as a
// cluster's replica. It keeps the store out of the public API of package engine.
package onstore

import "github.com/queuegraph/qengine/internal/store"

// open has no type because package engine imports this one.
var open any

// Register is called by package engine, as it is initialized.
func Register[Engine, Options any](f func(*store.Store, Options) (Engine, error)) { open = f }

// Open is engine.Open on s, and is called as Open[*engine.Engine](s, engine.Options{}).
// The engine closes s, also on an error.
func Open[Engine, Options any](s *store.Store, options Options) (Engine, error) {
	return open.(func(*store.Store, Options) (Engine, error))(s, options)
}
