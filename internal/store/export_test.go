package store

import "context"

// Compact does one round of reclaiming, and waits for it.
func (s *Store) Compact(ctx context.Context) error {
	return s.guard(func() error { return s.compact(ctx) })
}
