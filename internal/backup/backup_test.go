package backup

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/queuegraph/qengine/graph"
	"github.com/queuegraph/qengine/queue"
)

func sample(t testing.TB, values ...[]byte) []byte {
	var file bytes.Buffer
	w := NewWriter(&file, Header{graph.BackupInfo{EngineID: "e"}, 1})
	for i, value := range values {
		if err := w.Put([]byte{byte('a' + i)}, value); err != nil {
			t.Fatal(err)
		}
	}
	if size, err := w.Finish(); err != nil || size != int64(file.Len()) {
		t.Fatal(size, err)
	}
	return file.Bytes()
}

func TestValuesComeBackWhereverTheFramesEnd(t *testing.T) {
	for size := frameBytes - 110; size < frameBytes-80; size++ {
		values := [][]byte{bytes.Repeat([]byte{1}, size), {}, bytes.Repeat([]byte{2}, 200)}
		r, err := NewReader(bytes.NewReader(sample(t, values...)))
		if err != nil {
			t.Fatal(err)
		}
		for i, want := range values {
			if key, value, err := r.Next(); err != nil || key[0] != byte('a'+i) || !bytes.Equal(value, want) {
				t.Fatalf("after %d bytes, value %d has %d: %v", size, i, len(value), err)
			}
		}
		if _, _, err := r.Next(); !errors.Is(err, io.EOF) {
			t.Fatal(err)
		}
	}
}

func refused(t *testing.T, file []byte, words string) {
	t.Helper()
	if _, err := Check(bytes.NewReader(file)); !errors.Is(err, queue.ErrInvalid) || !strings.Contains(err.Error(), words) {
		t.Fatalf("%.200q: got %v, want %q", file, err, words)
	}
}

func TestEveryFlipAndEveryCutIsRefused(t *testing.T) {
	file := sample(t, []byte("one"), nil)
	for i := range file {
		flipped := bytes.Clone(file)
		flipped[i] ^= 1 << (i % 8)
		refused(t, flipped, "backup")
		refused(t, file[:i], "backup")
	}
	refused(t, append(file, 0), "follows its end")
}

func TestDroppedFrameIsRefused(t *testing.T) {
	file, second := sample(t, make([]byte, 3*frameBytes)), len(magic)+headBytes+frameBytes
	refused(t, slices.Delete(file, second, second+headBytes+frameBytes), "checksum")
}

func TestOtherFilesAreNamed(t *testing.T) {
	refused(t, []byte("qengine backup 2\n"), "use a newer qengine")
	refused(t, []byte("\x1f\x8b\x08"), "compressed")
	refused(t, nil, "not a backup")
}

// The content gets right checksums, or the fuzzer would never pass the first.
func FuzzContent(f *testing.F) {
	f.Add([]byte("\x02{}\x01a\x03one\x01b\x00"))
	f.Add([]byte("\x02{}\x01a\xff\xff\xff\xff\x0f"))
	f.Fuzz(func(t *testing.T, content []byte) {
		file := bytes.NewBufferString(magic)
		w := &Writer{out: file, frame: make([]byte, headBytes, headBytes+16)}
		w.add(content)
		if _, err := w.Finish(); err != nil {
			t.Fatal(err)
		}
		size := int64(file.Len())
		if info, err := Check(file); err != nil && !errors.Is(err, queue.ErrInvalid) || err == nil && info.Bytes != size {
			t.Errorf("%+v, %v", info, err)
		}
	})
}
