package httpapi

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/queuegraph/qengine/internal/access"
	"github.com/queuegraph/qengine/internal/suggest"
	"github.com/queuegraph/qengine/internal/wire"
	"github.com/queuegraph/qengine/queue"
)

const (
	maxJSONBytes = 2 << 20
	// maxBatchBytes bounds a request or answer with several messages, beyond room for one of the largest.
	maxBatchBytes = 8 << 20
	// All requests together hold at most bodyBudget. The first freeBodyBytes of
	// each do not count, so that publishers who wait for room cannot lock out the acks that make it.
	bodyBudget    = 256 << 20
	freeBodyBytes = 64 << 10
)

// A call is one authenticated request.
type call struct {
	api   *API
	w     http.ResponseWriter
	r     *http.Request
	ctx   context.Context
	user  *access.User
	query url.Values
	// badQuery is the first mistake that parameter has met.
	badQuery error
	received int64
}

func (c *call) queue() string { return c.r.PathValue("queue") }

func (c *call) parseQuery(known []string) (err error) {
	if c.query, err = url.ParseQuery(c.r.URL.RawQuery); err != nil {
		return queue.ErrInvalid.Withf("the query cannot be read (%.100v): percent-encode its values", err)
	}
	for name, values := range c.query {
		if !slices.Contains(known, name) {
			return queue.ErrInvalid.Withf("%.40q is not a parameter of this call%s: it takes %s",
				name, suggest.Hint(name, slices.Values(known)), cmp.Or(strings.Join(known, ", "), "none"))
		}
		if len(values) > 1 {
			return queue.ErrInvalid.Withf("the parameter %s is given %d times: give it once", name, len(values))
		}
	}
	return nil
}

// parameter returns a parameter of the query, or zero if it is absent or sets badQuery.
func parameter[T any](c *call, name string, parse func(string) (T, error)) (result T) {
	if !c.query.Has(name) {
		return result
	}
	result, err := parse(c.query.Get(name))
	if err != nil && c.badQuery == nil {
		c.badQuery = queue.ErrInvalid.Withf("%s: %.300v", name, err)
	}
	return result
}

// waiting returns the context of a call that may wait. It ends when the API drains.
func (c *call) waiting() (context.Context, func()) {
	ctx, cancel := context.WithCancel(c.ctx)
	stop := context.AfterFunc(c.api.draining, cancel)
	return ctx, func() { stop(); cancel() }
}

// body reads the request's body. Past limit it refuses with fix, before reading if it can.
func (c *call) body(limit int, fix string) ([]byte, error) {
	tooLarge := func() error {
		return queue.ErrTooLarge.Withf("the request's body is larger than the limit of %d bytes: %s", limit, fix)
	}
	if c.r.ContentLength > int64(limit) {
		return nil, tooLarge()
	}
	if coding := c.r.Header.Get("Content-Encoding"); coding != "" && coding != "identity" {
		return nil, queue.ErrInvalid.Withf("Content-Encoding %.40q is not supported: send the body as it is, or name the encoding in %sContent-Encoding", coding, wire.HTTPHeaderPrefix)
	}
	data, err := io.ReadAll(io.LimitReader(c, int64(limit)+1))
	if err != nil || len(data) > limit {
		c.w.Header().Set("Connection", "close") // or net/http would read on before it answers
	}
	switch {
	case len(data) > limit:
		return nil, tooLarge()
	case err == nil, errors.Is(err, queue.ErrLimit):
		return data, err
	case errors.Is(err, os.ErrDeadlineExceeded):
		return nil, &wire.Error{Code: "timeout", Message: "the request's body came too slowly: send it again"}
	}
	return nil, queue.ErrInvalid.Withf("the request's body broke off (%.100v): send it again", err)
}

// Read reads the body, within the budget that all requests share.
func (c *call) Read(p []byte) (int, error) {
	n, err := c.r.Body.Read(p)
	before := c.charged()
	c.received += int64(n)
	if more := c.charged() - before; more > 0 && c.api.bodyBytes.Add(more) > bodyBudget {
		return n, queue.ErrLimit.Withf("%d MiB of large requests are in progress, which is the limit: try again shortly", bodyBudget>>20)
	}
	return n, err
}

func (c *call) charged() int64 { return max(0, c.received-freeBodyBytes) }

func (c *call) releaseBody() { c.api.bodyBytes.Add(-c.charged()) }

func readJSON[T any](c *call, v *T) error {
	data, err := c.body(maxJSONBytes, "send less in one call")
	if err != nil {
		return err
	}
	return wire.ParseJSON(data, v)
}

// readMessages is readJSON for a request that carries messages.
func readMessages[T any](c *call, v *T) error {
	data, err := c.body(maxBatchBytes+c.api.Engine.MaxBodyBytes()/3*4, "send fewer messages in one call")
	if err != nil {
		return err
	}
	return wire.ParseJSON(data, v)
}

// reply answers with v, unless err is set.
func reply[T any](c *call, status int, v T, err error) error {
	if err != nil {
		return err
	}
	return writeJSON(c.w, status, v)
}

// done answers 204, unless err is set.
func (c *call) done(err error) error {
	if err == nil {
		c.w.WriteHeader(http.StatusNoContent)
	}
	return err
}

func writeError(w http.ResponseWriter, err error) { writeRefusal(w, wire.Status(err), err) }

func writeRefusal(w http.ResponseWriter, status int, err error) {
	_ = writeJSON(w, status, receipt{Error: wire.NewError(err)}) // text always encodes
}

func writeJSON[T any](w http.ResponseWriter, status int, v T) error {
	var body bytes.Buffer
	encoder := json.NewEncoder(&body)
	encoder.SetEscapeHTML(false) // patterns and filters stay readable, and the answer is never a page
	if err := encoder.Encode(v); err != nil {
		return err
	}
	switch status {
	case http.StatusUnauthorized:
		w.Header().Set("WWW-Authenticate", `Bearer realm="qengine"`)
	case http.StatusTooManyRequests, http.StatusServiceUnavailable:
		w.Header().Set("Retry-After", "1")
	}
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Content-Length", strconv.Itoa(body.Len()))
	w.WriteHeader(status)
	_, _ = body.WriteTo(w) // a client that has gone cannot be told
	return nil
}

func writeText(w http.ResponseWriter, text string) {
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	_, _ = io.WriteString(w, text)
}
