// Package access decides who may do what: users, their hashed tokens, and
// their rights by queue pattern. HTTP, NATS and WS-RM all ask it.
package access

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"slices"
	"strings"

	"github.com/queuegraph/qengine/queue"
)

// A Right is something that a user may do with a queue.
type Right string

// The rights. Admin includes the other two.
const (
	Publish Right = "publish"
	Consume Right = "consume"
	Admin   Right = "admin"
)

// Everything is the pattern that covers every queue. Admin on it is admin of the engine.
const Everything = ">"

// A User is a name, a token's hash and a list of queue patterns for each right.
// Patterns have the wildcards of addresses. A User is not changed once it is in a Policy.
type User struct {
	// Name is also the Owner of the user's consumers and producers.
	Name      string   `json:"name"`
	TokenHash string   `json:"token_sha256"`
	Publish   []string `json:"publish,omitempty"`
	Consume   []string `json:"consume,omitempty"`
	Admin     []string `json:"admin,omitempty"`
}

// Anyone returns who every caller is while there are no users: nameless, with every right.
func Anyone() *User { return &User{Admin: []string{Everything}} }

// HashToken returns the TokenHash of a token.
func HashToken(token string) string {
	sum := sha256.Sum256([]byte(token))
	return hex.EncodeToString(sum[:])
}

// Can reports whether the user has the right on the named queue.
func (u *User) Can(right Right, name string) bool {
	return covers(u.Admin, name) || right == Publish && covers(u.Publish, name) || right == Consume && covers(u.Consume, name)
}

// Sees reports whether the user has any right on the named queue.
func (u *User) Sees(name string) bool { return u.Can(Publish, name) || covers(u.Consume, name) }

// IsAdmin reports whether the user has every right on every queue.
func (u *User) IsAdmin() bool { return slices.Contains(u.Admin, Everything) }

// Check is Can with [queue.ErrForbidden] for no.
func (u *User) Check(right Right, name string) error {
	if u.Can(right, name) {
		return nil
	}
	return queue.ErrForbidden.Withf("user %s has no %s right on %.255q: add it to the user's %s list in the graph file", u.Name, right, name, right)
}

// CheckSees is Sees with [queue.ErrForbidden] for no.
func (u *User) CheckSees(name string) error {
	if u.Sees(name) {
		return nil
	}
	return queue.ErrForbidden.Withf("user %s has no right on %.255q: add it to the user's publish, consume or admin list in the graph file", u.Name, name)
}

// CheckAdmin is IsAdmin with [queue.ErrForbidden] for no. It guards what concerns the whole engine.
func (u *User) CheckAdmin() error {
	if u.IsAdmin() {
		return nil
	}
	return queue.ErrForbidden.Withf("user %s is not an admin of the whole engine: use the token of a user with admin: true", u.Name)
}

func covers(patterns []string, name string) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool { return matches(pattern, name) })
}

func matches(pattern, name string) bool {
	for {
		want, patternRest, patternGoesOn := strings.Cut(pattern, ".")
		token, nameRest, nameGoesOn := strings.Cut(name, ".")
		switch {
		case want == ">":
			return true
		case want != "*" && want != token:
			return false
		case !patternGoesOn || !nameGoesOn:
			return patternGoesOn == nameGoesOn
		}
		pattern, name = patternRest, nameRest
	}
}

// CheckPattern reports why pattern cannot stand for queue names.
func CheckPattern(pattern string) error {
	tokens := strings.Split(pattern, ".")
	for i, token := range tokens {
		if token == "*" || token == ">" && i == len(tokens)-1 {
			tokens[i] = "x"
		}
	}
	if queue.CheckName(strings.Join(tokens, ".")) != nil {
		return queue.ErrInvalid.Withf(`%.60q is not a queue pattern: use a queue's name, in which * may stand for one whole token and a last > for the rest, as in "orders.>"`, pattern)
	}
	return nil
}

type userKey struct{}

// WithUser returns a context that carries the caller.
func WithUser(ctx context.Context, u *User) context.Context {
	return context.WithValue(ctx, userKey{}, u)
}

// UserOf returns the caller that ctx carries, or a user without rights.
func UserOf(ctx context.Context) *User {
	if u, ok := ctx.Value(userKey{}).(*User); ok {
		return u
	}
	return &User{}
}
