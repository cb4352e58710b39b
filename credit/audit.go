package credit

import "fmt"

// Totals is the books of a whole engine.
// Always, Accepted + Copied = Held + Processed + Discarded.
type Totals struct {
	Accepted  int64 `json:"accepted"`
	Copied    int64 `json:"copied"`
	Held      int64 `json:"held"`
	Processed int64 `json:"processed"`
	Discarded int64 `json:"discarded"`
}

// mostProblems bounds an audit of a store that is badly damaged.
const mostProblems = 100

// An Audit compares the books with a recount of the messages in the store.
type Audit struct {
	Balanced bool `json:"balanced"`
	// Totals has Held as recounted, and the rest from the books.
	Totals    Totals `json:"totals"`
	Queues    int    `json:"queues"`
	Selectors int    `json:"selectors"`
	Loans     int64  `json:"loans"` // outstanding, as recounted
	// Problems holds a sentence for each mismatch, up to 100.
	Problems []string `json:"problems"`
}

// Reportf records a mismatch.
func (a *Audit) Reportf(format string, args ...any) {
	a.Balanced = false
	if len(a.Problems) < mostProblems {
		a.Problems = append(a.Problems, fmt.Sprintf(format, args...))
	}
}

// CheckAccount compares one account with the loans that were found for it.
func (a *Audit) CheckAccount(name string, books Account, found int64) {
	a.Selectors++
	a.Loans += found
	if books.Lent != books.Paid+books.Returned+books.Outstanding {
		a.Reportf("%s: lent %d is not paid %d + returned %d + outstanding %d", name, books.Lent, books.Paid, books.Returned, books.Outstanding)
	}
	if books.Outstanding != found {
		a.Reportf("%s: the books say %d outstanding, and the store holds %d", name, books.Outstanding, found)
	}
}

// CheckTotals compares the engine's books with the messages that were found. It ends the audit.
func (a *Audit) CheckTotals(books Totals, found int64) {
	t := books
	t.Held = found
	a.Totals = t
	if t.Accepted+t.Copied != t.Held+t.Processed+t.Discarded {
		a.Reportf("accepted %d + copied %d is not held %d + processed %d + discarded %d", t.Accepted, t.Copied, t.Held, t.Processed, t.Discarded)
	}
	a.Balanced = len(a.Problems) == 0
}
