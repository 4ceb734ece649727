#!/bin/sh
# An agent: a JSON request on stdin, a JSON response on stdout, and a log on stderr.
request=$(cat)
field() { printf %s "$request" | grep -o "\"$1\":\"[^\"]*\"" | head -n 1 | cut -d '"' -f 4; }
answer() { printf '{"request_id": "%s", %s}\n' "$(field request_id)" "$1"; }
echo "asked to $(field action)" >&2
case $(field action) in
  now) answer "\"status\": \"success\", \"code\": 0, \"result\": {\"data\": \"It is $(date +%T)\"}" ;;
  *) answer '"status": "error", "code": 501, "error": "the only action is now"' ;;
esac
