package httpapi

import (
	"net/http"

	"github.com/queuegraph/qengine/internal/access"
)

// serveMounted admits a caller to a path outside the API, where feeds is the
// queue that it fills, if any. SOAP stacks often cannot send a bearer token, so
// here the token may also be the password of basic credentials.
func (a *API) serveMounted(w http.ResponseWriter, r *http.Request, handler http.Handler, feeds string) {
	_, token, basic := r.BasicAuth()
	if !basic {
		token = access.BearerToken(r.Header.Get("Authorization"))
	}
	user, err := a.Users.Authenticate(token)
	if err == nil && feeds != "" {
		err = user.Check(access.Publish, feeds)
	}
	if err != nil {
		writeError(basicChallenger{w}, err)
		return
	}
	handler.ServeHTTP(w, r.WithContext(access.WithUser(r.Context(), user)))
}

// basicChallenger adds the basic scheme to a 401, since WCF sends its password only when asked for it.
type basicChallenger struct{ http.ResponseWriter }

func (w basicChallenger) WriteHeader(status int) {
	if status == http.StatusUnauthorized {
		w.Header().Add("WWW-Authenticate", `Basic realm="qengine"`)
	}
	w.ResponseWriter.WriteHeader(status)
}
