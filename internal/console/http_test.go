package console_test

import (
	"net/http"
	"strings"
	"testing"
)

func TestOnlyTheFilesAreServedWithoutAToken(t *testing.T) {
	s := newSite(t, shop+shopUsers)
	for _, c := range []struct {
		path, token string
		status      int
		contentType string
	}{
		{"/", adminToken, http.StatusOK, "text/html"},
		{"/", "", http.StatusUnauthorized, "application/json"},
		{"/console/main.js", "", http.StatusOK, "text/javascript"},
		{"/console/index.html", adminToken, http.StatusNotFound, "application/json"},
		{"/console/../assets/main.js", adminToken, http.StatusNotFound, "application/json"},
		{"/v1/console", "", http.StatusUnauthorized, "application/json"},
		{"/v1/console/drawing", "", http.StatusUnauthorized, "application/json"},
		{"/v1/console?focus=perhaps", adminToken, http.StatusBadRequest, "application/json"},
	} {
		status, header, _ := s.get(c.path, c.token)
		if status != c.status || !strings.HasPrefix(header.Get("Content-Type"), c.contentType) {
			t.Errorf("%s: got %d %s, want %d %s", c.path, status, header.Get("Content-Type"), c.status, c.contentType)
		}
		if policy := header.Get("Content-Security-Policy"); status == http.StatusOK && (!strings.HasPrefix(policy, "default-src 'none'") || strings.Contains(policy, "unsafe")) {
			t.Errorf("%s has the policy %q", c.path, policy)
		}
	}
}

func TestAViewHoldsOnlyWhatTheUserMaySee(t *testing.T) {
	s := newSite(t, shop+shopUsers)
	for _, query := range []string{
		"", "?queue=packing&focus=true", "?queue=order", "?search=ord",
		"/drawing", "/drawing?queue=packing&focus=true", "/drawing?queue=order&focus=true",
	} {
		if _, _, view := s.get("/v1/console"+query, adminToken); !strings.Contains(view, "/rm/orders") {
			t.Errorf("%s: the admin's view lacks the WS-RM destination: %s", query, view)
		}
		if _, _, view := s.get("/v1/console"+query, "token-of-the-packer"); !strings.Contains(view, "packing") || strings.Contains(view, "orders") || strings.Contains(view, "audit") {
			t.Errorf("%s: the packer's view is %s", query, view)
		}
	}
}
