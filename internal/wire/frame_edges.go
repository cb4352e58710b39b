package wire

import (
	"time"

	"github.com/queuegraph/qengine/credit"
	"github.com/queuegraph/qengine/edge"
	"github.com/queuegraph/qengine/internal/link"
	"github.com/queuegraph/qengine/queue"
)

// Verdicts writes at most link.MaxBatch verdicts, as runs that differ only by rising tags.
func (w *Writer) Verdicts(verdicts []link.Verdict) {
	w.Uint(uint64(len(verdicts)))
	for len(verdicts) > 0 {
		first, run := verdicts[0], 1
		for next := first; run < len(verdicts); run++ {
			if next.Tag++; verdicts[run] != next {
				break
			}
		}
		w.Uint(uint64(run))
		w.Uint(first.Tag)
		w.Uint(uint64(first.Op))
		w.Int(int64(first.Delay))
		w.Text(first.Detail)
		verdicts = verdicts[run:]
	}
}

// Verdicts reads what Writer.Verdicts wrote, and calls each for every one that is well formed.
func (r *Reader) Verdicts(each func(link.Verdict)) {
	for left := r.upTo(link.MaxBatch); left > 0; {
		run := r.upTo(left)
		v := link.Verdict{Tag: r.Uint(), Op: link.Op(r.upTo(int(link.Keep))), Delay: time.Duration(r.Int()), Detail: r.Text()}
		if r.broken || run == 0 || v.Op < link.Ack || v.Delay < 0 || v.Delay > queue.MaxDuration {
			r.fail()
			return
		}
		for left -= run; run > 0; run, v.Tag = run-1, v.Tag+1 {
			each(v)
		}
	}
}

// Settlement writes s.
func (w *Writer) Settlement(s *link.Settlement) {
	w.Verdicts(s.Verdicts)
	w.Int(int64(s.Credit))
	w.Uint(uint64(len(s.Publish)))
	for i := range s.Publish {
		w.Text(s.Publish[i].Queue)
		w.Message(&s.Publish[i].Message)
	}
	w.State(s.State)
}

// Settlement reads what Writer.Settlement wrote.
func (r *Reader) Settlement() (s link.Settlement) {
	r.Verdicts(func(v link.Verdict) { s.Verdicts = append(s.Verdicts, v) })
	s.Credit = r.creditSetting()
	for range r.count(link.MaxBatch) {
		o := link.Outgoing{Queue: r.Text()}
		r.Message(&o.Message)
		s.Publish = append(s.Publish, o)
	}
	s.State = r.State()
	return s
}

func (r *Reader) creditSetting() int {
	setting := int(r.Int())
	if credit.Check(setting) != nil {
		r.fail()
		return 0
	}
	return setting
}

// Handover writes h.
func (w *Writer) Handover(h *link.Handover) {
	w.Messages(h.Messages)
	w.Bool(h.Confirmed)
	w.Messages(h.Abandon)
	w.Text(h.Detail)
	w.Int(int64(h.Credit))
	w.State(h.State)
}

// Handover reads what Writer.Handover wrote.
func (r *Reader) Handover() link.Handover {
	return link.Handover{
		Messages: r.Messages(), Confirmed: r.Bool(), Abandon: r.Messages(), Detail: r.Text(), Credit: r.creditSetting(), State: r.State(),
	}
}

// State writes keys of an edge's state. A nil value stays distinct from an empty one.
func (w *Writer) State(state map[string][]byte) {
	w.Uint(uint64(len(state)))
	for key, value := range state {
		w.Text(key)
		if w.Bool(value != nil); value != nil {
			w.Bytes(value)
		}
	}
}

// State reads what Writer.State wrote. Without keys it returns nil.
func (r *Reader) State() map[string][]byte {
	keys := r.count(MaxStateChanges)
	if keys == 0 {
		return nil
	}
	state := make(map[string][]byte, keys)
	for range keys {
		key := r.Text()
		if state[key] = nil; r.Bool() {
			state[key] = r.Bytes()
		}
	}
	return state
}

// MaxStateChanges is enough to delete every key of an edge's state and set as many others.
const MaxStateChanges = 2 * edge.MaxStateKeys

// Account writes a.
func (w *Writer) Account(a credit.Account) {
	for _, n := range [...]int64{int64(a.Window), a.Lent, a.Paid, a.Returned, a.Outstanding} {
		w.Int(n)
	}
}

// Account reads what Writer.Account wrote.
func (r *Reader) Account() credit.Account {
	return credit.Account{Window: int(r.Int()), Lent: r.Int(), Paid: r.Int(), Returned: r.Int(), Outstanding: r.Int()}
}
