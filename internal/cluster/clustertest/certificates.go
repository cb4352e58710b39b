package clustertest

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"
)

// TLSArgs makes an authority and a certificate that it signs for 127.0.0.1, and returns the flags that name them.
func TLSArgs(t testing.TB) []string {
	t.Helper()
	check := func(err error) {
		if err != nil {
			t.Fatal(err)
		}
	}
	dir := t.TempDir()
	write := func(name, kind string, der []byte, err error) string {
		check(err)
		path := filepath.Join(dir, name)
		check(os.WriteFile(path, pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}), 0o600))
		return path
	}
	signer, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	check(err)
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	check(err)
	until := time.Now().Add(time.Hour)
	authority := &x509.Certificate{Subject: pkix.Name{CommonName: "authority"}, NotAfter: until, IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign}
	node := &x509.Certificate{Subject: pkix.Name{CommonName: "node"}, NotAfter: until, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}}

	der, err := x509.CreateCertificate(rand.Reader, authority, authority, &signer.PublicKey, signer)
	ca := write("ca.pem", "CERTIFICATE", der, err)
	der, err = x509.CreateCertificate(rand.Reader, node, authority, &key.PublicKey, signer)
	cert := write("cert.pem", "CERTIFICATE", der, err)
	der, err = x509.MarshalPKCS8PrivateKey(key)
	return []string{"--cluster-ca", ca, "--cluster-cert", cert, "--cluster-key", write("key.pem", "PRIVATE KEY", der, err)}
}
