package httpapi

import (
	"reflect"
	"testing"

	"github.com/queuegraph/qengine/queue"
)

func TestTraceContextEntersWithEveryKindOfPublish(t *testing.T) {
	const parent = "00-0123456789abcdef0123456789abcdef-0123456789abcdef-01"
	traced := []string{"traceparent: " + parent, "tracestate: shop=1"}
	s := newSite(t, "queues: {jobs: }")
	consumer := s.attach("jobs", "")
	s.publish("jobs", "", "traceparent: nonsense", "tracestate: shop=1").expect(201)
	untraced := s.take(consumer, "")[0]
	if len(untraced.Headers) > 0 {
		t.Errorf("a context that is not valid became %v", untraced.Headers)
	}

	s.publish("jobs", "", traced...).expect(201)
	s.do("POST "+consumer+"/forward", tags(untraced, `"messages": [{"queue": "jobs"}]`), traced...).expect(200)
	s.do("POST /v1/queues/jobs/batch", `{"messages": [{}, {"headers": {"TraceParent": ["own"]}}]}`, traced...).expect(201)
	passed := queue.Headers{"traceparent": {parent}, "tracestate": {"shop=1"}}
	want := []queue.Headers{passed, passed, passed, {"TraceParent": {"own"}}}
	for i, d := range s.take(consumer, "", "", "", "") {
		if !reflect.DeepEqual(d.Headers, want[i]) {
			t.Errorf("message %d has %v, want %v", i, d.Headers, want[i])
		}
	}
}
