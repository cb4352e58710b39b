package metrics

import "github.com/queuegraph/qengine/selector"

// collectSelectors leaves out consumers without a name: each would start new series, for as long as it lives.
func (s snapshot) collectSelectors(out sink) {
	labels := []string{"queue", "selector"}
	var (
		info         = out.gauge("selector_info", "Always 1. A consumer has no target.", "queue", "selector", "operation", "target", "when")
		paused       = out.gauge("selector_paused", "1 while the selector is paused.", labels...)
		filterErrors = out.counter("selector_filter_errors_total", "Messages on which the filter failed.", labels...)

		window      = out.gauge("selector_window_messages", "Most messages that may be lent and unpaid.", labels...)
		credit      = out.gauge("selector_credit_messages", "What is left of the window.", labels...)
		outstanding = out.gauge("selector_outstanding_messages", "Messages that are lent and unpaid.", labels...)
		lent        = out.counter("selector_lent_messages_total", "Messages lent.", labels...)
		paid        = out.counter("selector_paid_messages_total", "Loans paid.", labels...)
		returned    = out.counter("selector_returned_messages_total", "Loans that came back unpaid.", labels...)

		copied = out.counter("selector_copied_messages_total", "Copies made.", labels...)
		missed = out.counter("selector_missed_messages_total", "Copies that a COPY consumer had no room for.", labels...)
	)
	for name, c := range s.Selectors {
		if c.Consumer != nil && !c.Consumer.Named {
			continue
		}
		info(1, c.From, name, string(c.Operation), c.Target, string(c.When))
		paused(oneIf(c.Paused), c.From, name)
		filterErrors(float64(c.FilterErrors), c.From, name)
		if c.Operation == selector.Copy {
			copied(float64(c.Copied), c.From, name)
			missed(float64(c.Missed), c.From, name)
			continue
		}
		window(float64(c.Window), c.From, name)
		credit(float64(c.Credit), c.From, name)
		outstanding(float64(c.Outstanding), c.From, name)
		lent(float64(c.Lent), c.From, name)
		paid(float64(c.Paid), c.From, name)
		returned(float64(c.Returned), c.From, name)
	}
}
