package soap

import (
	"bytes"
	"encoding/base64"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"mime"
	"mime/multipart"
	"net/url"
	"strings"
)

type attachment struct {
	data []byte
	used bool
}

// inlineMTOM returns the root part of a XOP package with each attachment in
// its place as base64, which is the document that the package stands for.
func inlineMTOM(data []byte, params map[string]string, limit int) ([]byte, error) {
	root, attachments, err := splitParts(data, params)
	if err != nil {
		return nil, err
	}
	var out []byte
	copied := 0
	for s := newScanner(root); ; {
		t, err := s.next()
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			return nil, err
		}
		if t != startTag || s.top().name != (xml.Name{Space: nsXOP, Local: "Include"}) {
			continue
		}
		include := s.top()
		id := strings.TrimPrefix(include.attr(nil, "href"), "cid:")
		if unescaped, err := url.PathUnescape(id); err == nil && attachments[id] == nil {
			id = unescaped
		}
		part := attachments[id]
		if part == nil {
			return nil, fmt.Errorf("the attachment %q is missing", clip(id))
		}
		if err := s.skip(); err != nil {
			return nil, err
		}
		part.used = true
		out = base64.StdEncoding.AppendEncode(append(out, root[copied:include.offset]...), part.data)
		if copied = s.end; len(out) > limit {
			return nil, tooLarge(limit)
		}
	}
	for id, part := range attachments {
		if !part.used {
			return nil, fmt.Errorf("no xop:Include refers to the attachment %q, which would be lost; send it with MTOM", clip(id))
		}
	}
	return append(out, root[copied:]...), nil
}

func splitParts(data []byte, params map[string]string) (root []byte, attachments map[string]*attachment, err error) {
	attachments = map[string]*attachment{}
	start, found := strings.Trim(params["start"], "<>"), false
	for parts := multipart.NewReader(bytes.NewReader(data), params["boundary"]); ; {
		part, err := parts.NextPart()
		if err == io.EOF { //nolint:errorlint // a wrapped EOF is a package that was cut short
			break
		}
		if err != nil {
			return nil, nil, err
		}
		var body io.Reader = part
		if strings.EqualFold(part.Header.Get("Content-Transfer-Encoding"), "base64") {
			body = base64.NewDecoder(base64.StdEncoding, part)
		}
		content, err := io.ReadAll(body)
		if err != nil {
			return nil, nil, err
		}
		id := strings.Trim(part.Header.Get("Content-Id"), "<> ")
		switch {
		case !found && (start == "" || id == start):
			_, rootParams, _ := mime.ParseMediaType(part.Header.Get("Content-Type"))
			if root, err = toUTF8(content, rootParams["charset"]); err != nil {
				return nil, nil, err
			}
			found = true
		case attachments[id] != nil:
			return nil, nil, fmt.Errorf("two attachments have the Content-ID %q", clip(id))
		default:
			attachments[id] = &attachment{data: content}
		}
	}
	if !found {
		return nil, nil, fmt.Errorf("the root part %q is missing", clip(start))
	}
	return root, attachments, nil
}
