package queue

import (
	"maps"
	"slices"
	"strings"
)

// The headers that carry a message's own fields on NATS and HTTP. They cannot
// be used in [Headers]: set the field of the [Message] instead.
const (
	HeaderID            = "Qengine-Id"
	HeaderAddress       = "Qengine-Address"
	HeaderReturnAddress = "Qengine-Return-Address"
	HeaderGroup         = "Qengine-Group"
	HeaderPriority      = "Qengine-Priority"
	HeaderTTL           = "Qengine-Ttl"
	HeaderDelay         = "Qengine-Delay"
)

var fieldHeaders = [...]string{HeaderID, HeaderAddress, HeaderReturnAddress, HeaderGroup, HeaderPriority, HeaderTTL, HeaderDelay}

// Headers holds any number of values for each name. The case of names is kept, and the methods ignore it.
type Headers map[string][]string

// Get returns the first value of name, or "".
func (h Headers) Get(name string) string {
	if values := h.Values(name); len(values) > 0 {
		return values[0]
	}
	return ""
}

// Values returns all values of name, ordered by the spelling of the name and then as given.
// The caller owns the slice.
func (h Headers) Values(name string) []string {
	var spellings []string
	for key := range h {
		if strings.EqualFold(key, name) {
			spellings = append(spellings, key)
		}
	}
	slices.Sort(spellings)
	var values []string
	for _, key := range spellings {
		values = append(values, h[key]...)
	}
	return values
}

// Set replaces the values of name, in any spelling. h must not be nil.
func (h Headers) Set(name, value string) {
	h.Del(name)
	h[name] = []string{value}
}

// Add appends a value to name. h must not be nil.
func (h Headers) Add(name, value string) { h[name] = append(h[name], value) }

// Del removes name, in any spelling.
func (h Headers) Del(name string) {
	maps.DeleteFunc(h, func(key string, _ []string) bool { return strings.EqualFold(key, name) })
}

// check admits only what NATS and HTTP can both carry.
func (h Headers) check() error {
	if len(h) == 0 {
		return nil
	}
	size, count := 0, 0
	for name, values := range h {
		if name == "" || strings.ContainsFunc(name, notInHeaderName) {
			return ErrInvalid.Withf("the header name %.60q is not valid: use printable ASCII without spaces or any of %s", name, separators)
		}
		if slices.ContainsFunc(fieldHeaders[:], func(field string) bool { return strings.EqualFold(field, name) }) {
			return ErrInvalid.Withf("the header %s is reserved: set the message's own field instead", name)
		}
		for _, value := range values {
			if strings.ContainsAny(value, "\r\n\x00") {
				return ErrInvalid.Withf("the header %.60q holds a line break or NUL: encode the value, or put it in the body", name)
			}
			size += len(name) + len(value)
			count++
		}
	}
	if size > MaxHeaderBytes || count > MaxHeaderValues {
		return ErrTooLarge.Withf("the headers have %d values in %d bytes and the limit is %d in %d: move data to the body", count, size, MaxHeaderValues, MaxHeaderBytes)
	}
	return nil
}

const separators = `"(),/:;<=>?@[\]{}`

func notInHeaderName(r rune) bool { return r <= ' ' || r > '~' || strings.ContainsRune(separators, r) }
