package access

import (
	"crypto/sha256"
	"crypto/subtle"
	"encoding/hex"
	"errors"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/queuegraph/qengine/queue"
)

// MaxUsers bounds a policy.
const MaxUsers = 1024

// A Policy is the current set of users, which can be swapped while serving.
// The zero value has none, and admits everyone as [Anyone].
type Policy struct {
	users atomic.Pointer[[]User]
}

// Set replaces the users, and owns them from then on. They must pass [CheckUsers].
func (p *Policy) Set(users []User) { p.users.Store(&users) }

// Users returns the current users, which the caller must not change.
func (p *Policy) Users() []User {
	if users := p.users.Load(); users != nil {
		return *users
	}
	return nil
}

// Enforced reports whether there are users.
func (p *Policy) Enforced() bool { return len(p.Users()) > 0 }

// Authenticate returns the user that has the token, or [queue.ErrUnauthorized].
// The time it takes does not depend on how near the token is to a valid one.
func (p *Policy) Authenticate(token string) (*User, error) {
	users := p.Users()
	if len(users) == 0 {
		return Anyone(), nil
	}
	if token == "" {
		return nil, queue.ErrUnauthorized.Withf("this engine has users, so a token is required: send Authorization: Bearer TOKEN, or connect to nats://TOKEN@host")
	}
	hash, found := []byte(HashToken(token)), -1
	for i := range users {
		found = subtle.ConstantTimeSelect(subtle.ConstantTimeCompare(hash, []byte(users[i].TokenHash)), i, found)
	}
	if found < 0 {
		return nil, queue.ErrUnauthorized.Withf("the token is not that of any user: check it against the users in the graph file")
	}
	return &users[found], nil
}

// Named returns the user's rights as they are now, for a caller that was
// authenticated earlier. The name of [Anyone] is found only while there are no users.
func (p *Policy) Named(name string) (*User, error) {
	users := p.Users()
	if len(users) == 0 && name == "" {
		return Anyone(), nil
	}
	if i := slices.IndexFunc(users, func(u User) bool { return u.Name == name }); i >= 0 {
		return &users[i], nil
	}
	return nil, queue.ErrUnauthorized.Withf("the engine's users have changed: connect again with a valid token")
}

// BearerToken returns the token in the value of an Authorization header, or "".
func BearerToken(authorization string) string {
	scheme, token, _ := strings.Cut(authorization, " ")
	if !strings.EqualFold(scheme, "Bearer") {
		return ""
	}
	return strings.TrimSpace(token)
}

// CheckUsers reports every reason why users cannot be a policy.
func CheckUsers(users []User) error {
	if len(users) > MaxUsers {
		return queue.ErrInvalid.Withf("there are %d users: use at most %d", len(users), MaxUsers)
	}
	var errs []error
	names, hashes := map[string]bool{}, map[string]bool{}
	for _, u := range users {
		errs = append(errs, queue.CheckName(u.Name), CheckTokenHash(u.TokenHash))
		if names[u.Name] || hashes[u.TokenHash] {
			errs = append(errs, queue.ErrInvalid.Withf("user %.60q has the name or token of another: give each user its own", u.Name))
		}
		names[u.Name], hashes[u.TokenHash] = true, true
		for _, pattern := range slices.Concat(u.Publish, u.Consume, u.Admin) {
			errs = append(errs, CheckPattern(pattern))
		}
	}
	return errors.Join(errs...)
}

// CheckTokenHash reports why hash is not what [HashToken] returns.
func CheckTokenHash(hash string) error {
	if sum, err := hex.DecodeString(hash); err != nil || len(sum) != sha256.Size || hash != strings.ToLower(hash) {
		return queue.ErrInvalid.Withf(`a token's hash must be 64 hexadecimal digits: make one with printf %%s "$TOKEN" | sha256sum`)
	}
	return nil
}
