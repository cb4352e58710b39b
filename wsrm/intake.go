package wsrm

import (
	"errors"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/queuegraph/qengine/internal/soap"
)

const (
	// maxIntakeBytes bounds the requests that one endpoint has in progress, not
	// counting the first freeBytes of each, so that polls and small messages always pass.
	maxIntakeBytes = 256 << 20
	freeBytes      = 64 << 10
	// maxDrain is how much of a refused request is read, so that its sender gets to read the fault.
	maxDrain = 16 << 20
)

var errCrowded = errors.New("too many large requests are in progress")

// intake reads the requests of one endpoint.
type intake struct {
	limit      int // on one envelope
	capacity   int64
	understood []string
	inProgress atomic.Int64
}

func newIntake(maxBodyBytes int, understood []string) *intake {
	limit := requestLimit(maxBodyBytes)
	return &intake{limit: limit, capacity: max(maxIntakeBytes, 2*int64(limit)), understood: understood}
}

// meteredBody charges its intake for what has arrived, rather than for what is announced.
type meteredBody struct {
	io.Reader
	intake *intake
	// swells says that decoding can make the envelope as large as the limit.
	swells        bool
	size, charged int64
}

func (b *meteredBody) Read(p []byte) (int, error) {
	n, err := b.Reader.Read(p)
	if b.size += int64(n); b.swells && errors.Is(err, io.EOF) {
		b.size = int64(b.intake.limit)
	}
	if !b.charge(b.size) {
		return n, errCrowded
	}
	return n, err
}

// charge sets what the request holds, and reports whether there is room for that.
func (b *meteredBody) charge(size int64) bool {
	more := max(0, size-freeBytes) - b.charged
	b.charged += more
	return more == 0 || b.intake.inProgress.Add(more) <= b.intake.capacity || more < 0
}

// serve hands the request's envelope to handle, or else answers with why there is none.
func (in *intake) serve(w http.ResponseWriter, r *http.Request, handle func(*soap.Envelope)) {
	if r.Method != http.MethodPost {
		w.Header().Set("Allow", http.MethodPost)
		http.Error(w, "This is a WS-ReliableMessaging endpoint. POST a SOAP envelope to it.", http.StatusMethodNotAllowed)
		return
	}
	body := &meteredBody{Reader: r.Body, intake: in, swells: soap.Swells(r.Header)}
	defer body.charge(0)
	env, err := soap.Read(r.Header, body, in.limit)
	if !body.charge(int64(len(env.Body))) {
		err = errCrowded
	}
	var fault *soap.Fault
	switch {
	case err == nil:
		if fault = notUnderstood(env, in.understood); fault == nil {
			handle(env)
			return
		}
	case errors.Is(err, errCrowded):
		drain(w, r)
		unavailable(w)
		return
	case errors.Is(err, soap.ErrEmpty):
		fault = soap.Senderf("", "The request is empty; send a SOAP envelope.")
	case !errors.As(err, &fault):
		// It was cut short, which is not the message's fault: no SOAP fault, so that it is sent again.
		http.Error(w, "The request was cut short. Send it again.", http.StatusRequestTimeout)
		return
	case fault.TooLarge:
		drain(w, r)
	}
	soap.Respond(w, faultAnswer(env, fault))
}

func drain(w http.ResponseWriter, r *http.Request) {
	if r.Header.Get("Expect") == "" {
		_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(10 * time.Second)) // not every server has one
		_, _ = io.CopyN(io.Discard, r.Body, maxDrain)
	}
}

func notUnderstood(env *soap.Envelope, understood []string) *soap.Fault {
	var names []string
	for _, name := range env.Mandatory {
		if text := "{" + name.Space + "}" + name.Local; !slices.Contains(understood, text) {
			names = append(names, text)
		}
	}
	if names == nil {
		return nil
	}
	reason := "The header " + soap.Clip(strings.Join(names, ", "), 500) + " is marked mustUnderstand, and is not understood here."
	if strings.Contains(reason, "}Security") {
		reason += " WS-Security is not spoken; use TLS."
	}
	return &soap.Fault{Code: soap.MustUnderstand, Reason: reason}
}

func faultAnswer(request *soap.Envelope, fault *soap.Fault) *soap.Envelope {
	return &soap.Envelope{Dialect: request.Or(soap.Newest()), RelatesTo: request.MessageID, Mandatory: request.Mandatory, Fault: fault}
}

// unavailable answers without a SOAP fault, which would end a WCF session; this makes it try again.
func unavailable(w http.ResponseWriter) {
	w.Header().Set("Retry-After", "1")
	http.Error(w, "The engine cannot take messages now. Send this again.", http.StatusServiceUnavailable)
}
