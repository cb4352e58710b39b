// Package cliconn holds the flags by which every command, and a daemon that
// joins a NATS system, proves who it is to a NATS server.
package cliconn

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nkeys"
	"github.com/spf13/pflag"

	"github.com/queuegraph/qengine/internal/textin"
)

const maxSecretBytes = 64 << 10

// Flags are the credentials and certificates for one NATS connection.
type Flags struct {
	creds, nkey      string
	token, tokenFile string
	ca, cert, key    string
	tlsFirst         bool
}

// Register adds the flags to set. Their environment variables are read later,
// so that help never shows a secret as a default.
func (f *Flags) Register(set *pflag.FlagSet) {
	set.StringVar(&f.token, "token", "", "`TOKEN` to sign in with; other local users can see flags, so prefer $QENGINE_TOKEN")
	set.StringVar(&f.tokenFile, "token-file", "", "`FILE` that holds the token ($QENGINE_TOKEN_FILE)")
	set.StringVar(&f.creds, "creds", "", "NATS credentials `FILE` ($QENGINE_CREDS)")
	set.StringVar(&f.nkey, "nkey", "", "`FILE` that holds an NKey seed ($QENGINE_NKEY)")
	set.StringVar(&f.ca, "tls-ca", "", "PEM `FILE` of the authorities to trust for the NATS server ($QENGINE_TLS_CA)")
	set.StringVar(&f.cert, "client-cert", "", "PEM `FILE` of a client certificate for the NATS server ($QENGINE_CLIENT_CERT)")
	set.StringVar(&f.key, "client-key", "", "PEM `FILE` of that certificate's key ($QENGINE_CLIENT_KEY)")
	set.BoolVar(&f.tlsFirst, "tls-first", false, "start with the TLS handshake, for a NATS server with handshake_first")
}

// Token returns the token from the flags, or else from the environment, or "".
func (f *Flags) Token() (string, error) {
	if f.token != "" && f.tokenFile != "" {
		return "", errors.New("--token and --token-file exclude each other: keep one")
	}
	token, path := f.token, f.tokenFile
	if token == "" && path == "" {
		token, path = os.Getenv("QENGINE_TOKEN"), os.Getenv("QENGINE_TOKEN_FILE")
	}
	if token != "" || path == "" {
		return token, nil
	}
	text, err := readSecret("--token-file", path)
	if err != nil {
		return "", err
	}
	if token = string(bytes.TrimSpace(text)); token == "" || strings.ContainsAny(token, "\r\n") {
		return "", fmt.Errorf("--token-file %s must hold the token alone, on one line", path)
	}
	return token, nil
}

// Options reads the files that the flags name, and returns the options for
// [nats.Connect], the token included.
func (f *Flags) Options() ([]nats.Option, error) {
	var options []nats.Option
	token, err := f.Token()
	if err != nil {
		return nil, err
	}
	if token != "" {
		options = append(options, nats.Token(token))
	}
	identity, err := f.identity()
	if err != nil {
		return nil, err
	}
	transport, err := f.transport()
	if err != nil {
		return nil, err
	}
	return append(append(options, identity...), transport...), nil
}

func (f *Flags) identity() ([]nats.Option, error) {
	creds, nkey := f.creds, f.nkey
	if creds == "" && nkey == "" {
		creds, nkey = os.Getenv("QENGINE_CREDS"), os.Getenv("QENGINE_NKEY")
	}
	switch {
	case creds != "" && nkey != "":
		return nil, errors.New("--creds and --nkey exclude each other: keep one")
	case creds != "":
		text, err := readSecret("--creds", creds)
		if err != nil {
			return nil, err
		}
		if _, err := nkeys.ParseDecoratedUserNKey(text); err != nil {
			return nil, fmt.Errorf("--creds %s is not a NATS credentials file (%w): give one with a user's JWT and seed, as `nsc generate creds` writes", creds, err)
		}
		return []nats.Option{nats.UserCredentialBytes(text)}, nil
	case nkey != "":
		text, err := readSecret("--nkey", nkey)
		if err != nil {
			return nil, err
		}
		pair, err := nkeys.ParseDecoratedUserNKey(text)
		if err != nil {
			return nil, fmt.Errorf("--nkey %s holds no user seed (%w): give a file with a line that starts with SU", nkey, err)
		}
		public, err := pair.PublicKey()
		return []nats.Option{nats.Nkey(public, pair.Sign)}, err
	}
	return nil, nil
}

func (f *Flags) transport() ([]nats.Option, error) {
	var options []nats.Option
	cert, key := cmp.Or(f.cert, os.Getenv("QENGINE_CLIENT_CERT")), cmp.Or(f.key, os.Getenv("QENGINE_CLIENT_KEY"))
	if (cert == "") != (key == "") {
		return nil, errors.New("--client-cert and --client-key go together: give both")
	}
	if cert != "" {
		option := nats.ClientCert(cert, key)
		if err := option(&nats.Options{}); err != nil {
			return nil, fmt.Errorf("--client-cert and --client-key must be a PEM certificate and its key: %w", err)
		}
		options = append(options, option)
	}
	if ca := cmp.Or(f.ca, os.Getenv("QENGINE_TLS_CA")); ca != "" {
		option := nats.RootCAs(ca)
		if err := option(&nats.Options{}); err != nil {
			return nil, fmt.Errorf("--tls-ca must be a file of PEM certificates: %w", err)
		}
		options = append(options, option)
	}
	if f.tlsFirst {
		options = append(options, nats.TLSHandshakeFirst())
	}
	return options, nil
}

func readSecret(flag, path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", flag, err)
	}
	defer file.Close()
	raw, err := io.ReadAll(io.LimitReader(file, maxSecretBytes+1))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", flag, err)
	}
	if len(raw) > maxSecretBytes {
		return nil, fmt.Errorf("%s %s is larger than 64 KiB: is it the right file?", flag, path)
	}
	text, err := textin.Decode(raw)
	if err != nil {
		return nil, fmt.Errorf("%s %s: %w", flag, path, err)
	}
	return text, nil
}
