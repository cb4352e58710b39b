package cliconn

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net/url"
	"strings"

	"github.com/nats-io/nats.go"

	"github.com/queuegraph/qengine/queue"
)

// CheckURL reports why servers is not a NATS URL, or a list of them with commas.
// It never repeats the URL, which may hold a secret.
func CheckURL(servers string) error {
	const form = "give --server or QENGINE_URL the NATS address that `qengine serve` printed, such as nats://127.0.0.1:4222"
	for server := range strings.SplitSeq(servers, ",") {
		if server = strings.TrimSpace(server); !strings.Contains(server, "://") {
			server = "nats://" + server
		}
		u, err := url.Parse(server)
		if err != nil || u.Hostname() == "" {
			return queue.ErrInvalid.Withf("the server's address is not a URL: %s", form)
		}
		switch strings.ToLower(u.Scheme) {
		case "nats", "tls", "ws", "wss":
		default:
			return queue.ErrInvalid.Withf("the commands speak NATS, not %.20s: %s", u.Scheme, form)
		}
	}
	return nil
}

// Advise adds, to a failure to connect, the flag that would likely mend it. nil stays nil.
func Advise(err error) error {
	if err == nil {
		return nil
	}
	// Errors of the catalogue carry their cause as text only.
	says := func(words string) bool { return strings.Contains(strings.ToLower(err.Error()), strings.ToLower(words)) }
	var advice string
	switch {
	case errors.As(err, new(*tls.CertificateVerificationError)), says("x509:"):
		advice = "Give --tls-ca the certificate of the authority that signed the server's, and use a host name that the server's certificate has"
	case says("certificate required"), says("bad certificate"):
		advice = "The server wants a client certificate: give --client-cert and --client-key"
	case says(nats.ErrSecureConnWanted.Error()):
		advice = "The server does not speak TLS: use a nats:// URL and no TLS flags"
	case errors.Is(err, queue.ErrUnauthorized), says(nats.AUTHORIZATION_ERR):
		advice = "Set QENGINE_TOKEN, or give --token-file, --creds or --nkey"
	case errors.Is(err, queue.ErrUnavailable):
		advice = "The URL comes from --server or QENGINE_URL, and the engine's name from --engine or QENGINE_NAME"
	default:
		return err
	}
	return fmt.Errorf("%w\n%s", err, advice)
}
