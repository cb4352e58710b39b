// Package cliscreen takes over a terminal to show rows that change, under a
// title and with scrolling, and gives it back as it was.
package cliscreen

import (
	"os"
	"strings"
	"time"

	"golang.org/x/term"

	"github.com/queuegraph/qengine/internal/render"
)

const (
	enter       = "\x1b[?1049h\x1b[?25l" // the alternate screen, without a cursor
	leave       = "\x1b[?25h\x1b[?1049l"
	home        = "\x1b[H"
	eraseLine   = "\x1b[2K"
	plain       = "\x1b[0m"
	inverse     = "\x1b[7m"
	bold        = "\x1b[1m"
	red         = "\x1b[31m"
	resizeCheck = 200 * time.Millisecond
)

// A Key is a character that was typed, or one of the constants.
type Key string

// The keys that have several spellings.
const (
	Quit     Key = "quit"
	up       Key = "up"
	down     Key = "down"
	pageUp   Key = "page up"
	pageDown Key = "page down"
)

var spellings = []struct {
	typed string
	key   Key
}{
	{"q", Quit}, {"Q", Quit}, {"\x03", Quit}, {"\x04", Quit},
	{"k", up}, {"\x1b[A", up}, {"\x1bOA", up}, {"j", down}, {"\x1b[B", down}, {"\x1bOB", down},
	{"\x1b[5~", pageUp}, {"\x1b[6~", pageDown}, {" ", pageDown},
}

// A Screen is a terminal in raw mode. Use it from one goroutine.
type Screen struct {
	in, out *os.File
	saved   *term.State
	keys    chan Key
	resized chan struct{}
	closed  chan struct{}
	top     int // the first row that is shown
}

// Open takes over the terminal. It leaves a goroutine reading in, even after Close.
func Open(in, out *os.File) (*Screen, error) {
	saved, err := term.MakeRaw(int(in.Fd()))
	if err != nil {
		return nil, err
	}
	s := &Screen{in: in, out: out, saved: saved, keys: make(chan Key), resized: make(chan struct{}, 1), closed: make(chan struct{})}
	if _, err := out.WriteString(enter); err != nil {
		s.Close()
		return nil, err
	}
	go s.readKeys()
	go s.watchSize()
	return s, nil
}

// Close restores the terminal.
func (s *Screen) Close() {
	close(s.closed)
	// A terminal that refuses these is gone.
	_, _ = s.out.WriteString(leave)
	_ = term.Restore(int(s.in.Fd()), s.saved)
}

// Keys yields what the user types. The end of input is Quit.
func (s *Screen) Keys() <-chan Key { return s.keys }

// Resized yields when the terminal's size has changed.
func (s *Screen) Resized() <-chan struct{} { return s.resized }

// Width returns how many columns a row may take.
func (s *Screen) Width() int {
	width, _ := s.size()
	return width
}

func (s *Screen) size() (width, height int) {
	width, height, err := term.GetSize(int(s.out.Fd()))
	if err != nil || width == 0 || height == 0 {
		return 80, 24
	}
	return width, height
}

// Scroll moves the next Draw, if key is one that scrolls.
func (s *Screen) Scroll(key Key) {
	_, height := s.size()
	s.top += map[Key]int{up: -1, down: 1, pageUp: 2 - height, pageDown: height - 2}[key]
}

// Draw replaces what is on the screen.
func (s *Screen) Draw(title string, rows []render.Row) error {
	width, height := s.size()
	s.top = max(0, min(s.top, len(rows)-height+1))
	_, err := s.out.WriteString(frame(title, rows[s.top:], width, height, os.Getenv("NO_COLOR") == ""))
	return err
}

func frame(title string, rows []render.Row, width, height int, colour bool) string {
	styles := map[render.Style]string{render.Heading: bold, render.Alarm: bold}
	if colour {
		styles[render.Alarm] = red
	}
	if len(rows) >= height {
		title += "   (more below)"
	}
	var out strings.Builder
	title = render.Cut(title, width)
	out.WriteString(home + inverse + title + strings.Repeat(" ", max(0, width-render.Width(title))) + plain)
	for i := range height - 1 {
		out.WriteString("\r\n" + eraseLine)
		if i < len(rows) {
			out.WriteString(styles[rows[i].Style] + render.Cut(rows[i].Text, width) + plain)
		}
	}
	return out.String()
}

func (s *Screen) readKeys() {
	buffer := make([]byte, 256)
	for {
		n, err := s.in.Read(buffer)
		keys := decode(string(buffer[:n]))
		if err != nil {
			keys = append(keys, Quit)
		}
		for _, key := range keys {
			select {
			case s.keys <- key:
			case <-s.closed:
				return
			}
		}
	}
}

func decode(typed string) (keys []Key) {
	for typed != "" {
		key, length := Key(typed[:1]), 1
		for _, s := range spellings {
			if strings.HasPrefix(typed, s.typed) {
				key, length = s.key, len(s.typed)
			}
		}
		keys, typed = append(keys, key), typed[length:]
	}
	return keys
}

// watchSize polls, since not every system has a signal for it.
func (s *Screen) watchSize() {
	width, height := s.size()
	for tick := time.Tick(resizeCheck); ; {
		select {
		case <-tick:
		case <-s.closed:
			return
		}
		if w, h := s.size(); w != width || h != height {
			width, height = w, h
			select {
			case s.resized <- struct{}{}:
			default:
			}
		}
	}
}
