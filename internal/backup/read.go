package backup

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/queue"
)

// A Reader reads a backup, and hands out nothing whose checksum is wrong.
type Reader struct {
	// Header's Bytes grows with what has been read.
	Header

	in         io.Reader
	buffer     []byte
	rest       []byte // of the frame
	checksum   uint32
	ended      bool
	key, value []byte
}

// NewReader reads up to the end of the header.
func NewReader(in io.Reader) (*Reader, error) {
	r := &Reader{in: in, buffer: make([]byte, frameBytes)}
	first := make([]byte, len(magic))
	n, err := io.ReadFull(in, first)
	switch first := string(first[:n]); {
	case err != nil && !endsEarly(err):
		return nil, err
	case first == magic:
	case n == len(magic) && strings.HasPrefix(first, magicPrefix):
		return nil, queue.ErrInvalid.Withf("the backup begins with %q, and this qengine reads only %q: use a newer qengine", first, magic)
	case strings.HasPrefix(first, "\x1f\x8b"), strings.HasPrefix(first, "\x28\xb5\x2f\xfd"):
		return nil, queue.ErrInvalid.Withf("the backup is compressed: unpack it first, with gzip or zstd")
	default:
		return nil, queue.ErrInvalid.Withf("this is not a backup: name a file that `qengine backup` has written")
	}
	r.Bytes = int64(n)
	text, err := r.field(nil)
	if err != nil {
		return nil, r.notAtEnd(err)
	}
	read := r.Bytes
	if json.Unmarshal(text, &r.Header) != nil {
		return nil, r.damaged("its header cannot be read")
	}
	r.Bytes = read
	return r, nil
}

// Next returns the next key and value, which are good until the next call. After the last it returns io.EOF.
func (r *Reader) Next() (key, value []byte, err error) {
	if key, err = r.field(nil); err != nil {
		return nil, nil, err
	}
	if bytes.Compare(key, r.key) <= 0 {
		return nil, nil, r.damaged("its keys are out of order")
	}
	r.key = key
	r.value, err = r.field(r.value[:0])
	return key, r.value, r.notAtEnd(err)
}

// Check reads a whole backup, and describes it.
func Check(in io.Reader) (graph.BackupInfo, error) {
	r, err := NewReader(in)
	for err == nil {
		_, _, err = r.Next()
	}
	if !errors.Is(err, io.EOF) {
		return graph.BackupInfo{}, err
	}
	return r.BackupInfo, nil
}

// field returns io.EOF only if the backup ends just before it. It takes no more memory than there is content.
func (r *Reader) field(into []byte) ([]byte, error) {
	var length uint64
	for shift := 0; ; shift += 7 {
		b, err := r.take(1)
		switch {
		case err != nil && shift == 0:
			return nil, err
		case err != nil:
			return nil, r.notAtEnd(err)
		case shift > 28:
			return nil, r.damaged("a value is too long")
		}
		if length |= uint64(b[0]&0x7f) << shift; b[0] < 0x80 {
			break
		}
	}
	for length > 0 {
		part, err := r.take(length)
		if err != nil {
			return nil, r.notAtEnd(err)
		}
		into, length = append(into, part...), length-uint64(len(part))
	}
	return into, nil
}

// take returns 1 to most bytes of content.
func (r *Reader) take(most uint64) (part []byte, err error) {
	if len(r.rest) == 0 {
		if err := r.readFrame(); err != nil {
			return nil, err
		}
	}
	n := min(most, uint64(len(r.rest)))
	part, r.rest = r.rest[:n], r.rest[n:]
	return part, nil
}

func (r *Reader) readFrame() error {
	if r.ended {
		return io.EOF
	}
	var head [headBytes]byte
	if err := r.read(head[:]); err != nil {
		return err
	}
	length := binary.LittleEndian.Uint32(head[:])
	if length > frameBytes {
		return r.damaged("a length is wrong")
	}
	content := r.buffer[:length]
	if err := r.read(content); err != nil {
		return err
	}
	if r.checksum = nextChecksum(r.checksum, head[:4], content); r.checksum != binary.LittleEndian.Uint32(head[4:]) {
		return r.damaged("a checksum is wrong")
	}
	if r.rest, r.ended = content, length == 0; !r.ended {
		return nil
	}
	_, err := io.ReadFull(r.in, head[:1])
	if err == nil {
		return r.damaged("something follows its end")
	}
	return err
}

func (r *Reader) read(into []byte) error {
	n, err := io.ReadFull(r.in, into)
	r.Bytes += int64(n)
	switch {
	case endsEarly(err):
		return r.damaged("it is cut short")
	case err != nil:
		return fmt.Errorf("reading the backup: %w", err)
	}
	return nil
}

func endsEarly(err error) bool { return errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) }

func (r *Reader) notAtEnd(err error) error {
	if errors.Is(err, io.EOF) {
		return r.damaged("it ends within a value")
	}
	return err
}

func (r *Reader) damaged(how string) error {
	return queue.ErrInvalid.Withf("the backup is damaged: %s, near byte %d: copy it again, or use another", how, r.Bytes)
}
