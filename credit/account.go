// Package credit keeps the books: what each selector has lent, what it has
// been paid, and whether all of it adds up.
//
// An engine hands out copies of its books, so changing an [Account] or an [Audit]
// changes nothing in the engine. Neither is safe for concurrent change.
package credit

import "fmt"

// Windows. One credit is one message, whatever its size.
const (
	// None is a window of zero, which lends nothing. In settings, 0 means the
	// default instead. In JSON and in a graph file None is written as 0.
	None            = -1
	Default         = 1024 // of a selector between queues, and of a producer
	DefaultConsumer = 64
	Max             = 65_536
)

// Window returns the window that a setting stands for: fallback for 0, and 0 for None.
func Window(setting, fallback int) int {
	if setting == 0 {
		return fallback
	}
	return max(setting, 0)
}

// Setting returns the setting that stands for exactly this window: None for 0.
func Setting(window int) int {
	if window == 0 {
		return None
	}
	return window
}

// Check reports why setting is not a valid credit.
func Check(setting int) error {
	if setting < None || setting > Max {
		return fmt.Errorf("credit %d is not valid: use 0 to 65,536", setting)
	}
	return nil
}

// An Account is the books of one selector or producer.
// Always, Lent = Paid + Returned + Outstanding.
type Account struct {
	Window      int   `json:"window"`
	Lent        int64 `json:"lent"`
	Paid        int64 `json:"paid"`
	Returned    int64 `json:"returned"`
	Outstanding int64 `json:"outstanding"`
}

// Left returns how many more messages may be lent. A window that was lowered
// below what is outstanding leaves 0.
func (a *Account) Left() int { return max(0, a.Window-int(a.Outstanding)) }

// Lend records a loan.
func (a *Account) Lend() { a.Lent++; a.Outstanding++ }

// Pay records the payment of a loan.
func (a *Account) Pay() { a.Paid++; a.Outstanding-- }

// Return records that a loan came back unpaid.
func (a *Account) Return() { a.Returned++; a.Outstanding-- }
