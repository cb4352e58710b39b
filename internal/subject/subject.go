// Package subject checks and compares the NATS subjects of bridges.
package subject

import (
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/queuegraph/qengine/queue"
	"github.com/queuegraph/qengine/selector"
)

// CheckPattern reports why s cannot be subscribed to.
func CheckPattern(s string) error {
	tokens := strings.Split(s, ".")
	blank := func(r rune) bool { return unicode.IsSpace(r) || unicode.IsControl(r) }
	switch {
	case len(s) > queue.MaxAddressBytes:
		return queue.ErrInvalid.Withf("the subject %.40q... has %d bytes: use at most %d", s, len(s), queue.MaxAddressBytes)
	case slices.Contains(tokens, "") || !utf8.ValidString(s) || strings.ContainsFunc(s, blank):
		return queue.ErrInvalid.Withf(`the subject %q is not valid: use tokens joined by single dots, without spaces, as in "shop.orders"`, s)
	case slices.Contains(tokens[:len(tokens)-1], ">"):
		return queue.ErrInvalid.Withf("the subject %q is not valid: > must be the last token, and * stands for one in the middle", s)
	case slices.ContainsFunc(tokens, func(t string) bool { return len(t) > 1 && strings.ContainsAny(t, "*>") }):
		return queue.ErrInvalid.Withf(`the subject %q is not valid: a wildcard is a whole token, as in "shop.*" or "shop.>"`, s)
	}
	return nil
}

// CheckLiteral reports why s cannot be published to.
func CheckLiteral(s string) error {
	if err := CheckPattern(s); err != nil || !strings.ContainsAny(s, "*>") {
		return err
	}
	return queue.ErrInvalid.Withf("the subject %q has a wildcard, so nothing can be sent to it: write it out, or end it with %s for each message's address", s, selector.ByAddress)
}

// CheckTarget is CheckLiteral for a subject whose last token may stand for a message's address.
func CheckTarget(s string) error {
	prefix, _ := CutAddress(s)
	if err := CheckLiteral(s); err != nil || !strings.Contains(prefix, selector.ByAddress) {
		return err
	}
	return queue.ErrInvalid.Withf("the subject %q is not valid: %s must be the last token", s, selector.ByAddress)
}

// CutAddress returns what a target puts before a message's address, or the target itself and false.
func CutAddress(target string) (prefix string, byAddress bool) {
	if target == selector.ByAddress || strings.HasSuffix(target, "."+selector.ByAddress) {
		return strings.CutSuffix(target, selector.ByAddress)
	}
	return target, false
}

// Covering returns a pattern for all the subjects that a target can stand for.
func Covering(target string) string {
	if prefix, byAddress := CutAddress(target); byAddress {
		return prefix + ">"
	}
	return target
}

// Overlap reports whether some subject matches both patterns.
func Overlap(a, b string) bool {
	for {
		headA, restA, moreA := strings.Cut(a, ".")
		headB, restB, moreB := strings.Cut(b, ".")
		switch {
		case headA == ">" || headB == ">":
			return true
		case headA != headB && headA != "*" && headB != "*":
			return false
		case !moreA || !moreB:
			return moreA == moreB
		}
		a, b = restA, restB
	}
}

// PublishQueue returns QUEUE for a subject of the form ENGINE.pub.QUEUE, and otherwise "".
func PublishQueue(s string) string {
	_, rest, _ := strings.Cut(s, ".")
	if name, ok := strings.CutPrefix(rest, "pub."); ok {
		return name
	}
	return ""
}

// Reserved reports whether publishing to s would call the NATS system itself, or the API of the named engine.
func Reserved(s, engine string) bool {
	first, _, _ := strings.Cut(s, ".")
	return strings.HasPrefix(first, "$") || first == engine
}
