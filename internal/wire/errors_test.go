package wire

import (
	"encoding/json"
	"testing"

	"github.com/queuegraph/qengine/queue"
)

func TestAReceiptIsWrittenAsTheLibraryWritesIt(t *testing.T) {
	for _, id := range []string{"", "0193e5c2-order_7", `say "hi"`, `a\b`, "<&>", "Zürich", "\u2028", "\x7f"} {
		receipt := queue.Receipt{ID: id, Outcome: queue.Stored}
		if want, _ := json.Marshal(receipt); string(ReceiptBody(receipt)) != string(want) {
			t.Errorf("got %s, want %s", ReceiptBody(receipt), want)
		}
	}
}
