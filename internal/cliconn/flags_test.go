package cliconn

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"math/big"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/jwt/v2"
	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nkeys"
	"github.com/spf13/pflag"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func file(t *testing.T, content []byte) string {
	path := filepath.Join(t.TempDir(), "secret")
	if err := os.WriteFile(path, content, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func serve(t *testing.T, options *server.Options) string {
	options.Host, options.Port, options.NoLog, options.NoSigs = "127.0.0.1", server.RANDOM_PORT, true, true
	options.AuthTimeout, options.TLSTimeout = 30, 30
	s := must(server.NewServer(options))
	s.Start()
	t.Cleanup(s.Shutdown)
	if !s.ReadyForConnections(time.Minute) {
		t.Fatal("the NATS server did not start")
	}
	return s.ClientURL()
}

// expect connects with the flags, and wants an error that has the text, or none for "".
func expect(t *testing.T, url, want string, args ...string) {
	t.Helper()
	var flags Flags
	set := pflag.NewFlagSet("test", pflag.ContinueOnError)
	flags.Register(set)
	if err := set.Parse(args); err != nil {
		t.Fatal(err)
	}
	options, err := flags.Options()
	if err == nil {
		var nc *nats.Conn
		if nc, err = nats.Connect(url, append(options, nats.Timeout(30*time.Second))...); err == nil {
			nc.Close()
		}
	}
	if err = Advise(err); (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
		t.Errorf("%q: got %v, want %q", args, err, want)
	}
}

func TestToken(t *testing.T) {
	url := serve(t, &server.Options{Authorization: "s3"})
	t.Setenv("QENGINE_TOKEN", "")
	expect(t, url, "Set QENGINE_TOKEN")
	expect(t, url, "", "--token", "s3")
	expect(t, url, "", "--token-file", file(t, []byte("\xff\xfes\x003\x00\r\x00\n\x00")))
	expect(t, url, "on one line", "--token-file", file(t, []byte("s3\nmore")))
	expect(t, url, "--token-file: open", "--token-file", filepath.Join(t.TempDir(), "missing"))
	t.Setenv("QENGINE_TOKEN", "s3")
	expect(t, url, "")
	expect(t, url, "Authorization Violation", "--token-file", file(t, []byte("flags come first")))
}

func TestNKey(t *testing.T) {
	user := must(nkeys.CreateUser())
	url := serve(t, &server.Options{Nkeys: []*server.NkeyUser{{Nkey: must(user.PublicKey())}}})
	expect(t, url, "", "--nkey", file(t, append(must(user.Seed()), "\r\n"...)))
	expect(t, url, "starts with SU", "--nkey", file(t, []byte(must(user.PublicKey()))))
}

func TestCredentialsFile(t *testing.T) {
	operator, account, user := must(nkeys.CreateOperator()), must(nkeys.CreateAccount()), must(nkeys.CreateUser())
	resolver := &server.MemAccResolver{}
	if err := resolver.Store(must(account.PublicKey()), must(jwt.NewAccountClaims(must(account.PublicKey())).Encode(operator))); err != nil {
		t.Fatal(err)
	}
	url := serve(t, &server.Options{TrustedKeys: []string{must(operator.PublicKey())}, AccountResolver: resolver})
	creds := must(jwt.FormatUserConfig(must(jwt.NewUserClaims(must(user.PublicKey())).Encode(account)), must(user.Seed())))
	expect(t, url, "", "--creds", file(t, creds))
	expect(t, url, "not a NATS credentials file", "--creds", file(t, []byte("hello")))
}

func TestTLS(t *testing.T) {
	private := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	template := &x509.Certificate{
		SerialNumber: big.NewInt(1), NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}, IsCA: true, BasicConstraintsValid: true,
	}
	cert := file(t, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: must(x509.CreateCertificate(rand.Reader, template, template, private.Public(), private))}))
	key := file(t, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(private))}))
	config := must(server.GenTLSConfig(&server.TLSConfigOpts{CertFile: cert, KeyFile: key, CaFile: cert, Verify: true}))

	url := serve(t, &server.Options{TLSConfig: config})
	mutual := []string{"--tls-ca", cert, "--client-cert", cert, "--client-key", key}
	expect(t, url, "", mutual...)
	expect(t, url, "Give --tls-ca")
	expect(t, url, "go together", "--client-cert", cert)
	expect(t, url, "PEM certificates", "--tls-ca", key)
	expect(t, serve(t, &server.Options{TLSConfig: config, TLSHandshakeFirst: true}), "", append(mutual, "--tls-first")...)
	expect(t, serve(t, &server.Options{}), "does not speak TLS", "--tls-ca", cert)
}

func TestCheckURL(t *testing.T) {
	for url, valid := range map[string]bool{
		"127.0.0.1:4222": true, "tls://secret@a:1, nats://b": true, "http://secret@a:4280": false, "nats://secret@a:port": false, "nats://secret@": false,
	} {
		if err := CheckURL(url); (err == nil) != valid || err != nil && strings.Contains(err.Error(), "secret") {
			t.Errorf("%s: %v", url, err)
		}
	}
}
