// Package suite holds one set of behaviour tests, which run against an embedded
// engine and against a client of one. What differs between the two is a fault.
package suite
