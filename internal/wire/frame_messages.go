package wire

import (
	"slices"
	"time"

	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/internal/link"
	"github.com/queuegraph/qengine/queue"
)

// A message starts with a bit for each field that follows. The commonest fit one byte.
const (
	hasID = 1 << iota
	hasAddress
	hasHeaders
	hasGroup
	hasReturnAddress
	hasPriority
	hasTTL
	hasDelay
	hasNotBefore
	allFields = 1<<iota - 1
)

// Message writes m exactly, valid or not.
func (w *Writer) Message(m *queue.Message) {
	fields := bit(m.ID != "", hasID) | bit(m.Address != "", hasAddress) | bit(len(m.Headers) > 0, hasHeaders) |
		bit(m.Group != "", hasGroup) | bit(m.ReturnAddress != "", hasReturnAddress) | bit(m.Priority != 0, hasPriority) |
		bit(m.TTL != 0, hasTTL) | bit(m.Delay != 0, hasDelay) | bit(!m.NotBefore.IsZero(), hasNotBefore)
	w.Uint(fields)
	w.Bytes(m.Body)
	if fields&hasID != 0 {
		w.Text(m.ID)
	}
	if fields&hasAddress != 0 {
		w.Text(m.Address)
	}
	if fields&hasHeaders != 0 {
		w.headers(m.Headers)
	}
	if fields&hasGroup != 0 {
		w.Text(m.Group)
	}
	if fields&hasReturnAddress != 0 {
		w.Text(m.ReturnAddress)
	}
	if fields&hasPriority != 0 {
		w.Int(int64(m.Priority))
	}
	if fields&hasTTL != 0 {
		w.Int(int64(m.TTL))
	}
	if fields&hasDelay != 0 {
		w.Int(int64(m.Delay))
	}
	if fields&hasNotBefore != 0 {
		w.Int(m.NotBefore.Unix())
		w.Uint(uint64(m.NotBefore.Nanosecond()))
	}
}

// Message reads what Writer.Message wrote into m, which must be zero.
func (r *Reader) Message(m *queue.Message) {
	fields := r.upTo(allFields)
	if body := r.Bytes(); len(body) > 0 {
		m.Body = body
	}
	if fields&hasID != 0 {
		m.ID = r.Text()
	}
	if fields&hasAddress != 0 {
		m.Address = r.Text()
	}
	if fields&hasHeaders != 0 {
		m.Headers = r.headers()
	}
	if fields&hasGroup != 0 {
		m.Group = r.Text()
	}
	if fields&hasReturnAddress != 0 {
		m.ReturnAddress = r.Text()
	}
	if fields&hasPriority != 0 {
		m.Priority = int(r.Int())
	}
	if fields&hasTTL != 0 {
		m.TTL = time.Duration(r.Int())
	}
	if fields&hasDelay != 0 {
		m.Delay = time.Duration(r.Int())
	}
	if fields&hasNotBefore != 0 {
		m.NotBefore = time.Unix(r.Int(), int64(r.upTo(int(time.Second)-1)))
	}
}

// mostHeaders is far more names or values than an engine accepts, so that it is the engine that words the refusal.
const mostHeaders = 4 * queue.MaxHeaderValues

// Oversized reports whether m is so far beyond the limits that it must not be sent.
func Oversized(m *queue.Message, maxBodyBytes int) bool {
	size, count := len(m.Body)+len(m.ID)+len(m.Address)+len(m.ReturnAddress)+len(m.Group), 0
	for name, values := range m.Headers {
		size, count = size+len(name), count+max(len(values), 1)
		for _, value := range values {
			size += len(value)
		}
	}
	return size > maxBodyBytes+2*queue.MaxEnvelopeBytes || count > mostHeaders
}

func (w *Writer) headers(h queue.Headers) {
	w.Uint(uint64(len(h)))
	for name, values := range h {
		w.Text(name)
		w.Uint(uint64(len(values)))
		for _, value := range values {
			w.Text(value)
		}
	}
}

func (r *Reader) headers() queue.Headers {
	names := r.count(mostHeaders)
	if names == 0 {
		return nil
	}
	h := make(queue.Headers, names)
	for range names {
		name := r.Text()
		values := make([]string, r.count(mostHeaders))
		for i := range values {
			values[i] = r.Text()
		}
		h[name] = values
	}
	return h
}

// Messages writes a list of messages.
func (w *Writer) Messages(ms []queue.Message) {
	w.Uint(uint64(len(ms)))
	for i := range ms {
		w.Message(&ms[i])
	}
}

// Messages reads what Writer.Messages wrote.
func (r *Reader) Messages() []queue.Message {
	ms := make([]queue.Message, r.count(link.MaxBatch))
	for i := range ms {
		r.Message(&ms[i])
	}
	return ms
}

// Batch reads the messages that fill the rest of the frame into the memory of ms.
func (r *Reader) Batch(ms []queue.Message) []queue.Message {
	for ms = ms[:0]; len(r.data) > 0; r.Message(&ms[len(ms)-1]) {
		if len(ms) == BatchMessages {
			r.fail()
			break
		}
		ms = append(ms, queue.Message{})
	}
	return ms
}

// PublishOptions writes o.
func (w *Writer) PublishOptions(o link.PublishOptions) {
	w.Bool(o.WaitForRoom)
	w.Bool(o.WaitUntilPaid)
	w.Bytes(o.Key[:])
}

// PublishOptions reads what Writer.PublishOptions wrote.
func (r *Reader) PublishOptions() link.PublishOptions {
	o := link.PublishOptions{WaitForRoom: r.Bool(), WaitUntilPaid: r.Bool()}
	if key := r.Bytes(); copy(o.Key[:], key) != len(o.Key) {
		r.fail()
	}
	return o
}

// Deliveries writes deliveries from the start of ds until the batch is full,
// and returns how many. Their numbers travel as differences.
func (w *Writer) Deliveries(ds []edge.Delivery) int {
	count, size := 0, 0
	for ; count < min(len(ds), BatchMessages) && size < BatchBytes; count++ {
		size += len(ds[count].Body)
	}
	w.Uint(uint64(count))
	var tag, position, published int64
	step := func(last *int64, next int64) {
		w.Int(next - *last)
		*last = next
	}
	for i := range count {
		d := &ds[i]
		w.Message(&d.Message)
		w.Int(int64(d.Attempt))
		step(&tag, int64(d.Tag))
		step(&position, int64(d.Position))
		step(&published, d.Published.UnixNano())
	}
	return count
}

// Deliveries reads what Writer.Deliveries wrote.
func (r *Reader) Deliveries() []edge.Delivery {
	ds := make([]edge.Delivery, r.count(BatchMessages))
	var tag, position, published int64
	for i := range ds {
		d := &ds[i]
		r.Message(&d.Message)
		d.Attempt = int(r.Int())
		tag, position, published = tag+r.Int(), position+r.Int(), published+r.Int()
		d.Tag, d.Position, d.Published = uint64(tag), queue.Position(position), time.Unix(0, published)
	}
	return ds
}

// Receipts writes receipts as runs of equal ones. Without ids, a whole batch is mostly one run.
func (w *Writer) Receipts(receipts []queue.Receipt, withIDs bool) {
	for len(receipts) > 0 {
		first, run := receipts[0], 1
		if !withIDs {
			first.ID = ""
			for run < len(receipts) && receipts[run].Outcome == first.Outcome && sameError(receipts[run].Err, first.Err) {
				run++
			}
		}
		w.Uint(uint64(run))
		w.Text(first.ID)
		w.Text(string(first.Outcome))
		w.Failure(first.Err)
		receipts = receipts[run:]
	}
}

func sameError(a, b error) bool {
	return a == nil && b == nil || a != nil && b != nil && a.Error() == b.Error()
}

// Runs are the receipts of a call, with equal neighbours held once.
type Runs struct {
	ends     []int
	receipts []queue.Receipt
}

// Len returns the number of receipts.
func (r *Runs) Len() int {
	if len(r.ends) == 0 {
		return 0
	}
	return r.ends[len(r.ends)-1]
}

// At returns the receipt at an index below Len.
func (r *Runs) At(index int) queue.Receipt {
	run, _ := slices.BinarySearch(r.ends, index+1)
	return r.receipts[run]
}

// Receipts reads the receipts that fill the rest of the frame.
func (r *Reader) Receipts() (runs Runs) {
	for len(r.data) > 0 {
		count := r.upTo(2*link.MaxBatch - runs.Len())
		if count == 0 {
			r.fail()
			break
		}
		runs.ends = append(runs.ends, runs.Len()+count)
		runs.receipts = append(runs.receipts, queue.Receipt{ID: r.Text(), Outcome: queue.Outcome(r.Text()), Err: r.Failure()})
	}
	return runs
}

// Failure writes an error, or nil.
func (w *Writer) Failure(err error) {
	if err == nil {
		w.Bytes(nil)
		return
	}
	w.Bytes(ErrorBody(err))
}

// Failure reads what Writer.Failure wrote.
func (r *Reader) Failure() error {
	body := r.Bytes()
	if len(body) == 0 {
		return nil
	}
	err := ParseError(body)
	if err == nil {
		r.fail()
	}
	return err
}
