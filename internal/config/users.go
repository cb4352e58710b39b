package config

import (
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/queuegraph/qengine/internal/access"
	"github.com/queuegraph/qengine/internal/units"
	"github.com/queuegraph/qengine/queue"
)

const maxTokenBytes = 1024

func parseUsers(section value) []access.User {
	var users []access.User
	names, hashes := map[string]int{}, map[string]int{}
	for i, item := range section.items() {
		if i == access.MaxUsers {
			item.errorf("there are more than %d users: let several programs share one", access.MaxUsers)
			break
		}
		u := parseUser(item)
		if first, taken := names[u.Name]; taken && u.Name != "" {
			item.errorf("the user on line %d has the same name: give each its own", first)
		}
		if first, taken := hashes[u.TokenHash]; taken && u.TokenHash != "" {
			item.errorf("the user on line %d has the same token: give each its own", first)
		}
		names[u.Name], hashes[u.TokenHash] = item.line, item.line
		users = append(users, u)
	}
	return users
}

func parseUser(item value) access.User {
	var u access.User
	tokens := 0
	item.label = "a user"
	item.fields("user", schema{
		"name":         func(v value) { u.Name, _ = parsed(v, checked(queue.CheckName)) },
		"token":        func(v value) { u.TokenHash, tokens = v.tokenHash(), tokens+1 },
		"token_file":   func(v value) { u.TokenHash, tokens = v.tokenFileHash(), tokens+1 },
		"token_sha256": func(v value) { u.TokenHash, tokens = v.writtenHash(), tokens+1 },
		"publish":      func(v value) { u.Publish = v.patterns() },
		"consume":      func(v value) { u.Consume = v.patterns() },
		"admin":        func(v value) { u.Admin = v.adminPatterns() },
	}, "name")
	if tokens != 1 && item.node.Kind == yaml.MappingNode {
		item.errorf(`%s needs exactly one of token, token_file and token_sha256, as in token: "${TOKEN}"`, describe("user", u.Name))
	}
	return u
}

func checked(check func(string) error) func(string) (string, error) {
	return func(text string) (string, error) { return text, check(text) }
}

func (v value) tokenHash() string {
	if v.node.Kind == yaml.MappingNode {
		var hash string
		v.fields("token", schema{"file": func(v value) { hash = v.tokenFileHash() }}, "file")
		return hash
	}
	token, ok := v.scalar()
	if !ok {
		return ""
	}
	return v.hash(strings.TrimSpace(token))
}

func (v value) tokenFileHash() string {
	if v.p.remote {
		v.errorf("%s is not read for a graph file sent over HTTP: use token_sha256, or qengine apply", v.label)
		return ""
	}
	path := v.path()
	if path == "" {
		return ""
	}
	token, err := readSecret(path)
	if !v.check(err) {
		return ""
	}
	return v.hash(token)
}

func (v value) writtenHash() string {
	hash, _ := parsed(v, func(text string) (string, error) {
		return checked(access.CheckTokenHash)(strings.ToLower(text))
	})
	return hash
}

// hash never quotes the token.
func (v value) hash(token string) string {
	if token == "" || len(token) > maxTokenBytes || strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' }) {
		v.errorf("%s: a token must be 1 to %d printable ASCII characters without spaces: make one with openssl rand -hex 32", v.label, maxTokenBytes)
		return ""
	}
	return access.HashToken(token)
}

func (v value) patterns() []string {
	var patterns []string
	for _, item := range v.oneOrMore() {
		if pattern, ok := parsed(item, checked(access.CheckPattern)); ok {
			patterns = append(patterns, pattern)
		}
	}
	return patterns
}

func (v value) adminPatterns() []string {
	if v.node.Kind != yaml.ScalarNode {
		return v.patterns()
	}
	text, ok := v.scalar()
	everything, err := units.ParseBool(text)
	if ok && err != nil {
		v.errorf(`admin %.40q is not valid: use true, false, or a list of queue patterns such as ["orders.>"]`, text)
	}
	if everything {
		return []string{access.Everything}
	}
	return nil
}
