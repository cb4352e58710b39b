package config

import (
	"errors"
	"fmt"
	"net/url"
	"os"
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/queuegraph/qengine/internal/textin"
)

const maxSecretBytes = 64 << 10

var (
	reference     = regexp.MustCompile(`\$\$\{|\$\{[^}]*\}?`)
	wellFormed    = regexp.MustCompile(`^\$\{([A-Za-z_]\w*)(:-[^}]*)?\}$`)
	onlyReference = regexp.MustCompile(`^\$\{([A-Za-z_]\w*)\}$`)
)

// expand replaces ${NAME} and ${NAME:-default}. $${ stands for ${.
func expand(text string, lookUp func(name string) (string, error)) (string, error) {
	if !strings.Contains(text, "${") {
		return text, nil
	}
	var errs []error
	text = reference.ReplaceAllStringFunc(text, func(ref string) string {
		if ref == "$${" {
			return "${"
		}
		m := wellFormed.FindStringSubmatch(ref)
		if m == nil {
			errs = append(errs, errors.New("${ does not start a variable: write ${NAME} or ${NAME:-default}, or $${ for the characters themselves"))
			return ""
		}
		found, err := lookUp(m[1])
		if found == "" && m[2] != "" {
			return strings.TrimPrefix(m[2], ":-")
		}
		errs = append(errs, err)
		return found
	})
	return text, errors.Join(errs...)
}

func lookUpEnv(name string) (string, error) {
	found, ok := os.LookupEnv(name)
	if !ok {
		return "", fmt.Errorf("${%s} is not set: export %[1]s in the environment of qengine", name)
	}
	return found, nil
}

func (p *parser) lookUp(name string) (string, error) {
	if p.remote {
		return "", fmt.Errorf("${%s} is not expanded in a file sent over HTTP: put its value in, or use qengine apply", name)
	}
	found, err := lookUpEnv(name)
	if p.expanded += len(found); p.expanded > maxTextBytes {
		return "", fmt.Errorf("the variables expand to more than %d MiB: use shorter ones", maxTextBytes>>20)
	}
	return found, err
}

// A Secret says where the daemon finds an outbound credential. Only that place is stored.
type Secret struct {
	Env  string `json:"env,omitempty"`
	File string `json:"file,omitempty"`
}

// Resolve returns the credential as it is now, or "" for the zero Secret.
func (s Secret) Resolve() (string, error) {
	switch {
	case s.Env != "":
		found, err := lookUpEnv(s.Env)
		return strings.TrimSpace(found), err
	case s.File != "":
		return readSecret(s.File)
	}
	return "", nil
}

func readSecret(path string) (string, error) {
	data, err := readAtMost(path, maxSecretBytes+1)
	if err != nil {
		return "", fmt.Errorf("%w: create the file, or correct its path", err)
	}
	if len(data) > maxSecretBytes {
		return "", fmt.Errorf("%s is larger than %d KiB: name a file that holds just the secret", path, maxSecretBytes>>10)
	}
	text, err := textin.Decode(data)
	return strings.TrimSpace(string(text)), err
}

// secret reads "${NAME}" or {file: PATH}, and refuses a credential that is written out.
func (v value) secret() Secret {
	var s Secret
	if v.node.Kind == yaml.MappingNode {
		v.fields("secret", schema{"file": func(v value) { s.File = v.path() }}, "file")
	} else if text, ok := v.written(); ok {
		m := onlyReference.FindStringSubmatch(text)
		if m == nil {
			v.errorf(`%s would be stored in the clear: write "${NAME}" or {file: PATH} instead`, v.label)
			return s
		}
		s.Env = m[1]
	}
	if !v.p.remote {
		_, err := s.Resolve()
		v.check(err)
	}
	return s
}

// A URL is an address whose user, password and query may hold ${NAME}, so that
// credentials there are not stored. It is safe to show as it is.
type URL string

// Resolve returns the address with its variables expanded, and escaped.
func (u URL) Resolve() (string, error) {
	return expand(string(u), func(name string) (string, error) {
		found, err := lookUpEnv(name)
		return strings.ReplaceAll(url.QueryEscape(found), "+", "%20"), err
	})
}

var (
	urlParts       = regexp.MustCompile(`(?s)^([^/?]*://)?([^/?]*@)?([^?]*)(.*)$`)
	storableSignIn = regexp.MustCompile(`^([^:]*:)?\$\{[A-Za-z_]\w*\}@$`)
)

// url reads an address with one of the schemes. Its messages never quote a credential.
func (v value) url(schemes ...string) URL {
	text, ok := v.written()
	if !ok {
		return ""
	}
	parts := urlParts.FindStringSubmatch(text)
	signIn, query := parts[2], parts[4]
	scheme, schemeOK := v.expand(parts[1])
	place, placeOK := v.expand(parts[3])
	if !schemeOK || !placeOK {
		return ""
	}
	public, err := url.Parse(scheme + place)
	switch {
	case err != nil || public.Host == "" || !slices.Contains(schemes, public.Scheme):
		v.errorf("%s is not valid: write it as %s://HOST:PORT", v.label, strings.Join(schemes, "://HOST:PORT or "))
		return ""
	case public.User != nil || signIn != "" && !storableSignIn.MatchString(signIn):
		v.errorf("%s holds a credential that would be stored in the clear: give it a variable of its own, as in %s://user:${PASSWORD}@host", v.label, schemes[0])
		return ""
	}
	u := URL(scheme + signIn + strings.ReplaceAll(place, "${", "$${") + query)
	if !v.p.remote {
		_, err = u.Resolve()
		v.check(err)
	}
	return u
}
