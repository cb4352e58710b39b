// Package metrics shows an engine's stats to Prometheus. It keeps no counts of
// its own, so an engine that nobody scrapes pays nothing for it.
package metrics

import (
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/queuegraph/qengine/graph"
)

// Serve answers one scrape with stats and the figures of this process, in the
// format and compression that the request accepts.
func Serve(w http.ResponseWriter, r *http.Request, stats *graph.Stats) error {
	return serve(w, r, snapshot{stats})
}

func serve(w http.ResponseWriter, r *http.Request, own ...prometheus.Collector) error {
	registry := prometheus.NewRegistry()
	for _, c := range append(own,
		collectors.NewGoCollector(),
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
		collectors.NewBuildInfoCollector(),
	) {
		if err := registry.Register(c); err != nil {
			return err
		}
	}
	promhttp.HandlerFor(registry, promhttp.HandlerOpts{}).ServeHTTP(w, r)
	return nil
}

// A snapshot collects one moment's stats.
type snapshot struct{ *graph.Stats }

func (s snapshot) Describe(chan<- *prometheus.Desc) {} // which series there are depends on the graph

func (s snapshot) Collect(out chan<- prometheus.Metric) {
	s.collectEngine(out)
	s.collectQueues(out)
	s.collectSelectors(out)
	s.collectEdges(out)
	s.collectEdgeEvents(out)
}

// A family sends the samples of one metric.
type family func(value float64, labelValues ...string)

// sink makes the families of one scrape.
type sink chan<- prometheus.Metric

func (out sink) gauge(name, help string, labels ...string) family {
	return out.family(prometheus.GaugeValue, name, help, labels)
}

func (out sink) counter(name, help string, labels ...string) family {
	return out.family(prometheus.CounterValue, name, help, labels)
}

func (out sink) family(kind prometheus.ValueType, name, help string, labels []string) family {
	desc := prometheus.NewDesc("qengine_"+name, help, labels, nil)
	return func(value float64, labelValues ...string) {
		metric, err := prometheus.NewConstMetric(desc, kind, value, labelValues...)
		out.send(desc, metric, err)
	}
}

func (out sink) send(desc *prometheus.Desc, metric prometheus.Metric, err error) {
	if err != nil {
		metric = prometheus.NewInvalidMetric(desc, err)
	}
	out <- metric
}

func oneIf(holds bool) float64 {
	if holds {
		return 1
	}
	return 0
}
