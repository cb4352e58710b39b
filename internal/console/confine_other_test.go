//go:build !linux

package console_test

// confine does nothing: there are no network namespaces, so the browser's flags stand alone.
func confine() {}
