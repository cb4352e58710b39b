package textin

import (
	"bufio"
	"bytes"
	"errors"
	"io"

	"github.com/queuegraph/qengine/queue"
)

const bufferBytes = 64 << 10

// Lines reads a stream line by line, in memory bounded by the longest line allowed.
type Lines struct {
	in       *bufio.Reader
	maxBytes int
	raw      bool
	started  bool
	number   int
	long     []byte // a line that spans buffers
}

// NewLines returns a reader of lines of at most maxBytes. A byte-order mark is
// dropped, UTF-16 and UTF-32 become UTF-8, and a CR before the LF is dropped.
// Other bytes are kept, valid UTF-8 or not.
func NewLines(r io.Reader, maxBytes int) *Lines {
	return &Lines{in: bufio.NewReaderSize(r, bufferBytes), maxBytes: maxBytes}
}

// NewRawLines is NewLines, but only splits at LF and keeps every other byte.
func NewRawLines(r io.Reader, maxBytes int) *Lines {
	lines := NewLines(r, maxBytes)
	lines.raw = true
	return lines
}

// Number returns the number of the line that Next last returned or refused, from 1.
func (l *Lines) Number() int { return l.number }

// Buffered reports whether Next can return a line without waiting for input.
func (l *Lines) Buffered() bool {
	waiting, _ := l.in.Peek(l.in.Buffered())
	return bytes.IndexByte(waiting, '\n') >= 0
}

// Next blocks until there is a line, and returns it without its line end. The
// bytes are valid until the next call. At the end it returns [io.EOF]. A line
// that is too long gets [queue.ErrTooLarge] as soon as that shows, and ends the reading.
func (l *Lines) Next() ([]byte, error) {
	if err := l.start(); err != nil {
		return nil, err
	}
	line, err := l.in.ReadSlice('\n')
	if errors.Is(err, bufio.ErrBufferFull) {
		l.long = append(l.long[:0], line...)
		for errors.Is(err, bufio.ErrBufferFull) && len(l.long) <= l.maxBytes+len("\r") {
			line, err = l.in.ReadSlice('\n')
			l.long = append(l.long, line...)
		}
		line = l.long
	}
	if err != nil && !errors.Is(err, bufio.ErrBufferFull) && (!errors.Is(err, io.EOF) || len(line) == 0) {
		return nil, err
	}
	l.number++
	line = bytes.TrimSuffix(line, []byte("\n"))
	if !l.raw {
		line = bytes.TrimSuffix(line, []byte("\r"))
	}
	if len(line) > l.maxBytes {
		return nil, queue.ErrTooLarge.Withf("line %d is longer than the limit of %d bytes: split it, or serve with a larger --max-body", l.number, l.maxBytes)
	}
	return line, nil
}

// Skip passes over the next line, however long it is. At the end it returns [io.EOF].
func (l *Lines) Skip() error {
	if err := l.start(); err != nil {
		return err
	}
	if _, err := l.in.Peek(1); err != nil {
		return err
	}
	err := bufio.ErrBufferFull
	for errors.Is(err, bufio.ErrBufferFull) {
		_, err = l.in.ReadSlice('\n')
	}
	if l.number++; errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

// start detects the encoding. It waits for no more than a first short line, so that typed input is not held up.
func (l *Lines) start() error {
	if l.started || l.raw {
		return nil
	}
	l.started = true
	const longestMark = 4
	var start []byte
	for len(start) < longestMark && !bytes.Contains(start, []byte("\n")) {
		_, err := l.in.Peek(len(start) + 1)
		start, _ = l.in.Peek(l.in.Buffered())
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			return err
		}
	}
	charset, markLength := detect(start)
	if _, err := l.in.Discard(markLength); err != nil {
		return err
	}
	if charset != nil {
		l.in = bufio.NewReaderSize(charset.NewDecoder().Reader(l.in), bufferBytes)
	}
	return nil
}
