package config

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/url"
	"path"
	"slices"
	"time"

	"github.com/queuegraph/qengine/wsrm"
)

// WSRM is the wsrm section of a graph file.
type WSRM struct {
	Destinations []WSRMDestination `json:"destinations,omitempty"`
	Sources      []WSRMSource      `json:"sources,omitempty"`
}

// A WSRMDestination is a [wsrm.DestinationConfig] as it is stored, with the path that it is served at.
type WSRMDestination struct {
	Path          string        `json:"path"`
	Name          string        `json:"name"`
	Queue         string        `json:"queue"`
	Window        int           `json:"window,omitempty"`
	NoFlowControl bool          `json:"no_flow_control,omitempty"`
	Ordered       bool          `json:"ordered,omitempty"`
	Replies       bool          `json:"replies,omitempty"`
	ReplyWait     time.Duration `json:"reply_wait,omitempty"`
	Callbacks     []string      `json:"callbacks,omitempty"`
	CallbackTLS   WSRMTLS       `json:"callback_tls,omitzero"`
	MaxSequences  int           `json:"max_sequences,omitempty"`
	Inactivity    time.Duration `json:"inactivity,omitempty"`
	Understood    []string      `json:"understood,omitempty"`
}

// Config returns the destination's settings, without a client or logger.
func (d WSRMDestination) Config() wsrm.DestinationConfig {
	return wsrm.DestinationConfig{
		Queue: d.Queue, Name: d.Name, Window: d.Window, NoFlowControl: d.NoFlowControl, Ordered: d.Ordered, Replies: d.Replies,
		ReplyWait: d.ReplyWait, Callbacks: d.Callbacks, MaxSequences: d.MaxSequences, Inactivity: d.Inactivity, Understood: d.Understood,
	}
}

// A WSRMSource is a [wsrm.SourceConfig] as it is stored.
type WSRMSource struct {
	Name         string        `json:"name"`
	Queue        string        `json:"queue"`
	Match        string        `json:"match,omitempty"`
	Filter       string        `json:"filter,omitempty"`
	URL          URL           `json:"url"`
	Action       string        `json:"action,omitempty"`
	Version      string        `json:"version,omitempty"`
	SOAP         string        `json:"soap,omitempty"`
	Addressing   string        `json:"addressing,omitempty"`
	Window       int           `json:"window,omitempty"`
	RetryInitial time.Duration `json:"retry_initial,omitempty"`
	RetryMin     time.Duration `json:"retry_min,omitempty"`
	RetryMax     time.Duration `json:"retry_max,omitempty"`
	Inactivity   time.Duration `json:"inactivity,omitempty"`
	Replies      string        `json:"replies,omitempty"`
	ReplyTimeout time.Duration `json:"reply_timeout,omitempty"`
	AcksTo       string        `json:"acks_to,omitempty"`
	TLS          WSRMTLS       `json:"tls,omitzero"`
	Username     string        `json:"username,omitempty"`
	Password     Secret        `json:"password,omitzero"`
	Token        Secret        `json:"token,omitzero"`
}

func (s WSRMSource) public() wsrm.SourceConfig {
	return wsrm.SourceConfig{
		Queue: s.Queue, Name: s.Name, Match: s.Match, Filter: s.Filter, Action: s.Action, Version: s.Version, SOAP: s.SOAP,
		Addressing: s.Addressing, Window: s.Window, Retry: wsrm.Retry{Initial: s.RetryInitial, Min: s.RetryMin, Max: s.RetryMax},
		Inactivity: s.Inactivity, Replies: s.Replies, ReplyTimeout: s.ReplyTimeout, AcksTo: s.AcksTo, Username: s.Username,
	}
}

// Config returns the source's settings with its secrets as they are now, without a client or logger.
func (s WSRMSource) Config() (wsrm.SourceConfig, error) {
	c := s.public()
	var errs [3]error
	c.URL, errs[0] = s.URL.Resolve()
	c.Password, errs[1] = s.Password.Resolve()
	c.Token, errs[2] = s.Token.Resolve()
	if err := errors.Join(errs[:]...); err != nil {
		return c, err
	}
	if u, err := url.Parse(c.URL); err == nil && u.User != nil {
		c.Username = u.User.Username()
		c.Password, _ = u.User.Password()
		u.User = nil
		c.URL = u.String()
	}
	if s.Token != (Secret{}) && c.Token == "" {
		return c, errors.New("the token is empty: set it, or remove the key")
	}
	return c, c.Check()
}

// AcksPath returns the path at which the source is served, or "".
func (s WSRMSource) AcksPath() string {
	if u, err := url.Parse(s.AcksTo); err == nil && s.AcksTo != "" {
		return path.Clean("/" + u.Path)
	}
	return ""
}

// WSRMTLS names the PEM files for calling a partner over HTTPS.
type WSRMTLS struct {
	CA         string `json:"ca,omitempty"`
	Cert       string `json:"cert,omitempty"`
	Key        string `json:"key,omitempty"`
	ServerName string `json:"server_name,omitempty"`
}

// Load reads the files as they are now. It also returns their content, which tells whether they have changed.
func (t WSRMTLS) Load() (config *tls.Config, content string, err error) {
	var pems [3][]byte
	for i, file := range []string{t.CA, t.Cert, t.Key} {
		if file == "" {
			continue
		}
		if pems[i], err = readAtMost(file, MaxFileBytes); err != nil {
			return nil, "", fmt.Errorf("%w: create the file, or correct its path", err)
		}
	}
	config = &tls.Config{MinVersion: tls.VersionTLS12, ServerName: t.ServerName, Renegotiation: tls.RenegotiateOnceAsClient} // IIS asks for a client's certificate by renegotiating
	if t.CA != "" {
		if config.RootCAs = x509.NewCertPool(); !config.RootCAs.AppendCertsFromPEM(pems[0]) {
			return nil, "", fmt.Errorf("%s holds no certificate: give a PEM file", t.CA)
		}
	}
	if t.Cert != "" {
		pair, err := tls.X509KeyPair(pems[1], pems[2])
		if err != nil {
			return nil, "", fmt.Errorf("%s and %s must be a PEM certificate and its key: %w", t.Cert, t.Key, err)
		}
		config.Certificates = []tls.Certificate{pair}
	}
	return config, string(slices.Concat(pems[:]...)), nil
}
