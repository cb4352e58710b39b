package soap

import (
	"bytes"
	"compress/gzip"
	"compress/zlib"
	"errors"
	"io"
	"mime"
	"net/http"
	"strconv"
	"strings"
)

// ErrEmpty is the error for an HTTP message without a body, such as a 202.
var ErrEmpty = errors.New("the HTTP body is empty")

// Read reads the envelope in an HTTP request or response. limit bounds its
// size in bytes, before and after decompression. The error is ErrEmpty, a
// *Fault fit to send back, or the body's own. The envelope is as Parse gives it.
func Read(header http.Header, body io.Reader, limit int) (*Envelope, error) {
	mediaType, params, _ := mime.ParseMediaType(header.Get("Content-Type"))
	env := &Envelope{}
	data, err := readBody(header, body, limit)
	if err == nil {
		data, err = document(data, mediaType, params, limit)
	}
	if err == nil {
		env, err = Parse(data)
	}
	if env.SOAP == "" && (mediaType == "text/xml" || params["start-info"] == "text/xml") {
		env.SOAP = SOAP11
	}
	env.Trace = TraceOf(header["Traceparent"], header["Tracestate"])
	env.FromGSOAP = env.FromGSOAP || strings.HasPrefix(header.Get("User-Agent"), "gSOAP")
	if err == nil && env.Action == "" {
		if env.Action = params["action"]; env.Action == "" {
			env.Action = strings.Trim(header.Get("SOAPAction"), `" `)
		}
		if len(env.Action) > MaxIdentifier {
			err = Senderf("", "The action is longer than %d bytes.", MaxIdentifier)
		}
	}
	return env, err
}

// Swells reports whether a small body can stand for an envelope of any size, as a compressed one or an MTOM package can.
func Swells(header http.Header) bool {
	mediaType := trim(header.Get("Content-Type"))
	return header.Get("Content-Encoding") != "" || len(mediaType) > 9 && strings.EqualFold(mediaType[:9], "multipart")
}

func tooLarge(limit int) *Fault {
	f := Senderf("", "The message is larger than the limit of %d bytes.", limit)
	f.TooLarge = true
	return f
}

func readBody(header http.Header, body io.Reader, limit int) ([]byte, error) {
	size, _ := strconv.Atoi(header.Get("Content-Length"))
	if size > limit {
		return nil, tooLarge(limit)
	}
	data, err := readAtMost(body, size, limit)
	if err != nil {
		return nil, err
	}
	if len(bytes.Trim(data, whiteSpace)) == 0 {
		return nil, ErrEmpty
	}
	coding := strings.ToLower(trim(header.Get("Content-Encoding")))
	switch coding {
	case "", "identity":
		return data, nil
	case "gzip", "x-gzip":
		body, err = gzip.NewReader(bytes.NewReader(data))
	case "deflate":
		body, err = zlib.NewReader(bytes.NewReader(data))
	default:
		return nil, Senderf("", "The Content-Encoding %q is not known; use gzip or none.", clip(coding))
	}
	if err == nil {
		data, err = readAtMost(body, len(data), limit)
	}
	if fault := (*Fault)(nil); err != nil && !errors.As(err, &fault) {
		err = Senderf("", "The body is not valid %s: %v.", coding, err)
	}
	return data, err
}

func readAtMost(r io.Reader, expected, limit int) ([]byte, error) {
	// Memory follows what arrives, not what is announced.
	buffer := bytes.NewBuffer(make([]byte, 0, min(max(expected, 0), 64<<10)+bytes.MinRead))
	if _, err := buffer.ReadFrom(io.LimitReader(r, int64(limit)+1)); err != nil {
		return nil, err
	}
	if buffer.Len() > limit {
		return nil, tooLarge(limit)
	}
	return buffer.Bytes(), nil
}

// document returns the envelope as one UTF-8 document.
func document(data []byte, mediaType string, params map[string]string, limit int) ([]byte, error) {
	var err error
	switch {
	case mediaType == "multipart/related":
		data, err = inlineMTOM(data, params, limit)
	case strings.Contains(mediaType, "msbin") || strings.Contains(mediaType, "fastinfoset"):
		err = errors.New("binary XML is not spoken; use the text or MTOM encoding")
	default:
		data, err = toUTF8(data, params["charset"])
	}
	if fault := (*Fault)(nil); err != nil && !errors.As(err, &fault) {
		err = Senderf("", "The message cannot be decoded: %s.", Clip(err.Error(), 300))
	}
	return data, err
}

// SetHeaders sets the HTTP headers of a request that carries the envelope.
func (e *Envelope) SetHeaders(header http.Header) {
	e.Trace.setHeaders(header)
	action := `"` + quotable(e.action()) + `"`
	if e.SOAP == SOAP11 {
		header.Set("Content-Type", e.contentType())
		header["SOAPAction"] = []string{action} // some stacks match the case
	} else {
		header.Set("Content-Type", e.contentType()+"; action="+action)
	}
}

// quotable percent-encodes what cannot stand in a quoted header value.
func quotable(action string) string {
	const hex = "0123456789ABCDEF"
	var out strings.Builder
	for _, b := range []byte(action) {
		if b < ' ' || b > '~' || b == '"' || b == '\\' {
			out.Write([]byte{'%', hex[b>>4], hex[b&15]})
		} else {
			out.WriteByte(b)
		}
	}
	return out.String()
}

func (e *Envelope) contentType() string {
	if e.SOAP == SOAP11 {
		return "text/xml; charset=utf-8"
	}
	return "application/soap+xml; charset=utf-8"
}

// Respond sends the envelope as an HTTP response. A nil envelope is an empty 202.
func Respond(w http.ResponseWriter, e *Envelope) {
	if e == nil {
		w.WriteHeader(http.StatusAccepted)
		return
	}
	status := http.StatusOK
	switch {
	case e.Fault == nil:
	case e.SOAP != SOAP11 && e.Fault.Code == Sender && e.Sequence == nil:
		status = http.StatusBadRequest
	default:
		status = http.StatusInternalServerError
	}
	data := e.Bytes()
	e.Trace.setHeaders(w.Header())
	w.Header().Set("Content-Type", e.contentType())
	w.Header().Set("Content-Length", strconv.Itoa(len(data)))
	w.WriteHeader(status)
	_, _ = w.Write(data) // a peer that has gone sends its message again
}
