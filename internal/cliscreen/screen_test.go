package cliscreen

import (
	"slices"
	"strings"
	"testing"

	"github.com/queuegraph/qengine/internal/render"
)

func TestKeysThatArriveTogether(t *testing.T) {
	if got, want := decode("s\x1b[B\x1b[6~k\x03"), []Key{"s", down, pageDown, up, Quit}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestFrameFitsTheScreen(t *testing.T) {
	rows := []render.Row{{Text: "a row that is wider than the screen"}, {Text: "注文注文注文注文注文注文", Style: render.Alarm}, {Text: "below"}}
	drawn := frame("top", rows, 20, 3, false)
	bare := strings.NewReplacer(home, "", inverse, "", plain, "", bold, "", eraseLine, "").Replace(drawn)
	if want := "top   (more below)  \r\na row that is wider…\r\n注文注文注文注文注…"; bare != want {
		t.Errorf("got %q, want %q", bare, want)
	}
}
