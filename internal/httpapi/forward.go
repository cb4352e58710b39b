package httpapi

import (
	"context"
	"crypto/tls"
	"io"
	"log"
	"net/http"
	"net/http/httputil"

	"github.com/queuegraph/qengine/internal/access"
	"github.com/queuegraph/qengine/queue"
)

// forwardedProto tells the leader whether the client used TLS, which WS-RM puts into addresses.
const forwardedProto = "X-Forwarded-Proto"

var quiet = log.New(io.Discard, "", 0) // the client is told of each failure

// Forward passes a call on to the Server at host and its answer back, as they
// flow. It gives up with a 503 when over ends.
func Forward(over context.Context, w http.ResponseWriter, r *http.Request, transport http.RoundTripper, host string) {
	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()
	defer context.AfterFunc(over, cancel)()
	proxy := httputil.ReverseProxy{
		Transport: transport, ErrorLog: quiet,
		Rewrite: func(p *httputil.ProxyRequest) {
			p.Out.URL.Scheme, p.Out.URL.Host, p.Out.URL.RawQuery = "http", host, r.URL.RawQuery
			p.SetXForwarded()
			respell(p.Out.Header, r.Context().Value(connKey{}).(*conn).spellings.take())
		},
		ModifyResponse: func(*http.Response) error {
			clear(w.Header()) // the leader's Server has set the same
			return nil
		},
		ErrorHandler: func(w http.ResponseWriter, _ *http.Request, _ error) {
			writeError(w, queue.ErrUnavailable.Withf("the leader did not answer, so the call may or may not have taken effect: try again shortly"))
		},
	}
	proxy.ServeHTTP(w, r.WithContext(ctx))
}

// respell gives the names of a message's headers the case in which the client sent them.
func respell(header http.Header, spelled map[string][]string) {
	for name, spellings := range spelled {
		if values := header[name]; len(spellings) >= len(values) {
			delete(header, name)
			for i, value := range values {
				header[spellings[i]] = append(header[spellings[i]], value)
			}
		}
	}
}

// AsSent makes a request that came from Forward look as it did to the node that took it.
func AsSent(r *http.Request) {
	if r.TLS = nil; r.Header.Get(forwardedProto) == "https" {
		r.TLS = &tls.ConnectionState{HandshakeComplete: true}
	}
}

// Refuse answers a call with an error, in the API's form.
func Refuse(w http.ResponseWriter, err error) { writeError(w, err) }

// AnswerAdmin answers a GET with what describe returns, as JSON, if an admin asks.
func AnswerAdmin[T any](w http.ResponseWriter, r *http.Request, users *access.Policy, describe func() T) {
	user, err := authenticate(users, r)
	if err == nil {
		err = user.CheckAdmin()
	}
	if err == nil && r.Method != http.MethodGet {
		refuseMethod(w, r, http.MethodGet)
		return
	}
	if err == nil {
		err = writeJSON(w, http.StatusOK, describe())
	}
	if err != nil {
		writeError(w, err)
	}
}
