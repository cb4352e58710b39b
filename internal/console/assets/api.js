// Calls the HTTP API. The token lives in this tab only, and is never a cookie,
// so no other page can make the browser send it.

const tokenKey = "qengine.token";
const patience = 60_000;

export const token = () => sessionStorage.getItem(tokenKey);
export const setToken = (value) => (value ? sessionStorage.setItem(tokenKey, value) : sessionStorage.removeItem(tokenKey));

// A header is bytes, and the engine hashes the token's UTF-8.
const headerBytes = (text) => String.fromCharCode(...new TextEncoder().encode(text));

// Returns the answer's JSON, or throws an Error with the engine's message and a status.
async function call(method, path, query, body, signals = []) {
  const parameters = new URLSearchParams(Object.entries(query).filter(([, value]) => value));
  let response, text;
  try {
    response = await fetch(`v1/${path.map(encodeURIComponent).join("/")}?${parameters}`, {
      method,
      headers: token() ? { Authorization: `Bearer ${headerBytes(token())}` } : {},
      body: body && JSON.stringify(body),
      signal: AbortSignal.any([AbortSignal.timeout(patience), ...signals]),
    });
    text = await response.text();
  } catch {
    throw new Error(method === "GET" ? "The engine does not answer." : "The engine did not answer, so this may or may not have been done.");
  }
  const answer = response.headers.get("Content-Type") === "application/json" ? JSON.parse(text) : undefined;
  if (response.ok) return answer;
  throw Object.assign(new Error(answer?.error?.message ?? `The server answered ${response.status}.`), { status: response.status });
}

export const get = (path, query = {}, ...signals) => call("GET", path, query, undefined, signals);
export const post = (path, body) => call("POST", path, {}, body);
