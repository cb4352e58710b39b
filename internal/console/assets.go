// Package console is the web console: its files, and the view of an engine that
// they draw. Everything else that the page does goes through the HTTP API.
package console

import (
	"embed"
	"net/http"
	"path"
	"strconv"
	"strings"
)

// AssetPrefix starts the paths of the page's scripts and styles.
const AssetPrefix = "/console/"

//go:embed assets
var assets embed.FS

// contentPolicy lets the page load only its own files and call only its own
// engine. With no trusted types, the browser refuses to turn any string into markup.
const contentPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"

// The system's table of types varies, and a browser runs no module of the wrong one.
var contentTypes = map[string]string{
	".css": "text/css; charset=utf-8",
	".js":  "text/javascript; charset=utf-8",
	".svg": "image/svg+xml",
}

// ServePage answers with the console's page, which holds nothing of the engine.
func ServePage(w http.ResponseWriter, status int) {
	serve(w, status, "index.html", "text/html; charset=utf-8")
}

// ServeAsset answers with the file at a path under AssetPrefix, and reports whether there is one.
func ServeAsset(w http.ResponseWriter, urlPath string) bool {
	name, isAsset := strings.CutPrefix(urlPath, AssetPrefix)
	contentType := contentTypes[path.Ext(name)]
	return isAsset && contentType != "" && serve(w, http.StatusOK, name, contentType)
}

func serve(w http.ResponseWriter, status int, name, contentType string) bool {
	content, err := assets.ReadFile("assets/" + name)
	if err != nil {
		return false
	}
	h := w.Header()
	h.Set("Content-Type", contentType)
	h.Set("Content-Length", strconv.Itoa(len(content)))
	h.Set("Content-Security-Policy", contentPolicy)
	h.Set("Cross-Origin-Opener-Policy", "same-origin")
	h.Set("Cross-Origin-Resource-Policy", "same-origin")
	h.Set("Referrer-Policy", "same-origin")
	w.WriteHeader(status)
	_, _ = w.Write(content) // a browser that has gone cannot be told
	return true
}
