package queue

import (
	"strings"
	"unicode"
	"unicode/utf8"
)

// DeadLetter is the name of the engine's own queue, which always exists and
// receives the exceptions that nothing else takes.
const DeadLetter = "dead-letter"

// CheckName reports why name cannot name a queue, selector, producer or
// consumer. Names are tokens of letters, digits, _ and -, joined by dots.
func CheckName(name string) error {
	if len(name) > MaxNameBytes {
		return ErrInvalid.Withf("the name %.40q... has %d bytes: use at most %d", name, len(name), MaxNameBytes)
	}
	tokenStart := true
	for i := range len(name) {
		switch c := name[i]; {
		case c == '.' && !tokenStart:
			tokenStart = true
		case c >= 'a' && c <= 'z', c >= 'A' && c <= 'Z', c >= '0' && c <= '9', c == '_', c == '-':
			tokenStart = false
		default:
			return badName(name)
		}
	}
	if tokenStart {
		return badName(name)
	}
	return nil
}

func badName(name string) error {
	return ErrInvalid.Withf(`%q is not a valid name: use letters, digits, _ and -, in tokens joined by single dots, as in "orders.eu"`, name)
}

func checkAddress(field, address string) error {
	if address == "" {
		return nil
	}
	if len(address) > MaxAddressBytes {
		return ErrInvalid.Withf("%s has %d bytes: use at most %d", field, len(address), MaxAddressBytes)
	}
	valid := isPlainText(address) && !strings.ContainsFunc(address, unicode.IsSpace)
	for token := range strings.SplitSeq(address, ".") {
		valid = valid && token != "" && token != "*" && token != ">"
	}
	if !valid {
		return ErrInvalid.Withf(`%s %q is not valid: use tokens joined by single dots, without spaces or wildcards, as in "orders.eu"`, field, address)
	}
	return nil
}

// checkLabel checks an id or a group, which must survive a trip in a header.
func checkLabel(field, label string) error {
	if label == "" {
		return nil
	}
	if len(label) > MaxNameBytes || !isPlainText(label) || strings.TrimSpace(label) != label {
		return ErrInvalid.Withf("%s %.60q is not valid: use 1 to %d bytes of UTF-8 text, without control characters or spaces at either end", field, label, MaxNameBytes)
	}
	return nil
}

func isPlainText(text string) bool {
	return utf8.ValidString(text) && !strings.ContainsFunc(text, unicode.IsControl)
}
