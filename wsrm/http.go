package wsrm

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"

	"github.com/queuegraph/qengine/internal/rmsource"
	"github.com/queuegraph/qengine/internal/soap"
)

// poster posts envelopes.
type poster struct {
	client        http.Client
	authorization string
	limit         int
	// pool is the poster's own connections, or nil if the transport is the caller's.
	pool *http.Transport
}

// newPoster gives the poster connections of its own where it can, so that it
// never waits for another's. It follows no redirect: only what was configured is dialled.
func newPoster(client *http.Client, limit int) *poster {
	p := &poster{limit: limit}
	if client != nil {
		p.client = *client
	}
	p.client.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	if p.client.Transport == nil {
		p.client.Transport = http.DefaultTransport
	}
	if transport, ok := p.client.Transport.(*http.Transport); ok {
		p.pool = transport.Clone()
		if p.pool.MaxIdleConnsPerHost == 0 {
			p.pool.MaxIdleConnsPerHost = rmsource.MaxLanes
		}
		p.client.Transport = p.pool
	}
	return p
}

func (p *poster) close() {
	if p.pool != nil {
		p.pool.CloseIdleConnections()
	}
}

// watched calls moved whenever bytes pass.
type watched struct {
	io.Reader
	moved func()
}

func (w watched) Read(b []byte) (int, error) {
	n, err := w.Reader.Read(b)
	w.moved()
	return n, err
}

// post sends an envelope to its To. It calls moved, from any goroutine, as the exchange makes progress.
func (p *poster) post(ctx context.Context, env *soap.Envelope, moved func()) rmsource.Result {
	data := env.Bytes()
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, env.To.Address, nil)
	if err != nil {
		return rmsource.Result{Err: err}
	}
	request.GetBody = func() (io.ReadCloser, error) { return io.NopCloser(watched{bytes.NewReader(data), moved}), nil }
	request.Body, _ = request.GetBody()
	request.ContentLength = int64(len(data))
	env.SetHeaders(request.Header)
	request.Header.Set("User-Agent", "qengine")
	if p.authorization != "" {
		request.Header.Set("Authorization", p.authorization)
	}
	response, err := p.client.Do(request)
	if urlErr := (*url.Error)(nil); errors.As(err, &urlErr) {
		err = urlErr.Err // the URL is shown beside it, without its query
	}
	if err != nil {
		return rmsource.Result{Err: err}
	}
	defer response.Body.Close()
	answer, err := soap.Read(response.Header, watched{response.Body, moved}, p.limit)
	return outcome(response.StatusCode, answer, err)
}

func outcome(status int, answer *soap.Envelope, readErr error) rmsource.Result {
	success := status/100 == 2
	aboutAccess := status == http.StatusUnauthorized || status == http.StatusForbidden
	var fault *soap.Fault
	switch {
	case readErr == nil && (success || answer.Fault != nil && (status == http.StatusBadRequest || status == http.StatusRequestEntityTooLarge || status >= 500)):
		return rmsource.Result{Envelope: answer}
	case success && errors.Is(readErr, soap.ErrEmpty):
		return rmsource.Result{}
	case success:
		tooLarge := errors.As(readErr, &fault) && fault.TooLarge
		return rmsource.Result{Err: fmt.Errorf("its response cannot be read: %w", readErr), Hopeless: tooLarge}
	}
	hint := ""
	switch {
	case aboutAccess:
		hint = ": check the source's credentials"
	case status == http.StatusUnsupportedMediaType:
		hint = ": try the other version of SOAP"
	case status == http.StatusNotFound || status/100 == 3:
		hint = ": check the URL"
	}
	err := fmt.Errorf("it answers HTTP %d %s%s", status, http.StatusText(status), hint)
	return rmsource.Result{Err: err, Hopeless: status == http.StatusRequestEntityTooLarge}
}

// parseHTTP returns an absolute HTTP URL without credentials, or nil.
func parseHTTP(address string) *url.URL {
	u, err := url.Parse(address)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" || u.User != nil {
		return nil
	}
	return u
}

// isUnder reports whether an address has the scheme, host and port of a
// prefix, and a path below the prefix's that cannot climb out of it.
func isUnder(address, prefix string) bool {
	a, p := parseHTTP(address), parseHTTP(prefix)
	if a == nil || p == nil || a.Scheme != p.Scheme || !strings.EqualFold(a.Hostname(), p.Hostname()) || port(a) != port(p) {
		return false
	}
	if strings.Contains(a.Path, "..") || strings.ContainsAny(a.Path, `\%`) {
		return false
	}
	return strings.HasPrefix(a.Path+"/", strings.TrimSuffix(p.Path, "/")+"/")
}

func port(u *url.URL) string {
	switch {
	case u.Port() != "":
		return u.Port()
	case u.Scheme == "https":
		return "443"
	}
	return "80"
}

// display returns a URL without its query, which may hold a key.
func display(address string) string {
	address, _, _ = strings.Cut(address, "?")
	return soap.Clip(address, 300)
}
