package cluster

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"os"
	"sync/atomic"
)

// credentials are a node's side of mutual TLS, which can be renewed while it runs.
type credentials struct {
	certFile, keyFile, caFile string
	current                   atomic.Pointer[tls.Config]
}

// load keeps the current credentials if the files are not valid.
func (c *credentials) load() error {
	if c.certFile == "" {
		return nil
	}
	pair, err := tls.LoadX509KeyPair(c.certFile, c.keyFile)
	if err != nil {
		return fmt.Errorf("--cluster-cert %s and --cluster-key %s must be a PEM certificate and its key: %w", c.certFile, c.keyFile, err)
	}
	pem, err := os.ReadFile(c.caFile)
	if err != nil {
		return fmt.Errorf("--cluster-ca: %w", err)
	}
	authority := x509.NewCertPool()
	if !authority.AppendCertsFromPEM(pem) {
		return fmt.Errorf("--cluster-ca %s holds no PEM certificate", c.caFile)
	}
	if err := checkOwnCertificate(pair, authority); err != nil {
		return fmt.Errorf("the other nodes would refuse --cluster-cert %s, which must be signed by --cluster-ca and valid for both server and client use: %w", c.certFile, err)
	}
	c.current.Store(&tls.Config{
		MinVersion: tls.VersionTLS13, Certificates: []tls.Certificate{pair},
		RootCAs: authority, ClientCAs: authority, ClientAuth: tls.RequireAndVerifyClientCert,
		SessionTicketsDisabled: true, // every connection is judged by the present authority
	})
	return nil
}

func checkOwnCertificate(pair tls.Certificate, authority *x509.CertPool) error {
	between := x509.NewCertPool()
	for _, der := range pair.Certificate[1:] {
		certificate, err := x509.ParseCertificate(der)
		if err != nil {
			return err
		}
		between.AddCert(certificate)
	}
	for _, use := range []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth} {
		if _, err := pair.Leaf.Verify(x509.VerifyOptions{Roots: authority, Intermediates: between, KeyUsages: []x509.ExtKeyUsage{use}}); err != nil {
			return err
		}
	}
	return nil
}
