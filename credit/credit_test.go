package credit_test

import (
	"strings"
	"testing"

	"github.com/queuegraph/qengine/credit"
)

func TestEveryWindowHasASetting(t *testing.T) {
	for _, window := range []int{0, 1, credit.Max} {
		setting := credit.Setting(window)
		if got, err := credit.Window(setting, 64), credit.Check(setting); got != window || err != nil {
			t.Errorf("the window %d comes back as %d, %v", window, got, err)
		}
	}
	if got := credit.Window(0, 64); got != 64 {
		t.Errorf("no setting gives the window %d", got)
	}
	for _, setting := range []int{-2, credit.Max + 1} {
		if err := credit.Check(setting); err == nil || !strings.Contains(err.Error(), "0 to 65,536") {
			t.Errorf("%d: got %v", setting, err)
		}
	}
}

func TestAnAccountBalances(t *testing.T) {
	a := credit.Account{Window: 5}
	for range 4 {
		a.Lend()
	}
	a.Pay()
	a.Return()
	if want := (credit.Account{Window: 5, Lent: 4, Paid: 1, Returned: 1, Outstanding: 2}); a != want || a.Left() != 3 {
		t.Fatalf("got %+v with %d left", a, a.Left())
	}
	if a.Window = 1; a.Left() != 0 {
		t.Fatalf("a window below what is outstanding leaves %d", a.Left())
	}
}

func TestAnAuditReportsEachKindOfMismatch(t *testing.T) {
	for _, c := range []struct {
		lent, loans, held int64
		problem           string
	}{
		{3, 2, 4, ""},
		{4, 2, 4, "s: lent 4 is not paid 1 + returned 0 + outstanding 2"},
		{3, 1, 4, "s: the books say 2 outstanding, and the store holds 1"},
		{3, 2, 3, "accepted 5 + copied 1 is not held 3 + processed 1 + discarded 1"},
	} {
		var audit credit.Audit
		audit.CheckAccount("s", credit.Account{Lent: c.lent, Paid: 1, Outstanding: 2}, c.loans)
		audit.CheckTotals(credit.Totals{Accepted: 5, Copied: 1, Processed: 1, Discarded: 1}, c.held)
		if strings.Join(audit.Problems, "\n") != c.problem || audit.Balanced != (c.problem == "") || audit.Totals.Held != c.held || audit.Loans != c.loans {
			t.Errorf("%+v: got %+v", c, audit)
		}
	}
}

func TestAnAuditOfARuinStaysShort(t *testing.T) {
	var audit credit.Audit
	for i := range 1000 {
		audit.Reportf("problem %d", i)
	}
	if len(audit.Problems) != 100 {
		t.Fatalf("it has %d problems", len(audit.Problems))
	}
}
