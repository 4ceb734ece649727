#!/bin/sh
# An agent: a JSON request on each line of stdin, a JSON response on stdout, and a log on stderr.
field() { printf %s "$request" | grep -o "\"$1\": *\"[^\"]*\"" | head -n 1 | cut -d '"' -f 4; }
answer() { printf '{"request_id": "%s", %s}\n' "$(field request_id)" "$1"; }
succeed() { answer "\"status\": \"success\", \"code\": 0, \"result\": {\"data\": $1}"; }

while IFS= read -r request; do
  echo "asked to $(field action)" >&2
  case $(field action) in
    now) succeed "\"It is $(date +%T)\"" ;;
    _actions) succeed '[{"name": "now", "description": "Tell the time.", "input_schema": {}}]' ;;
    *) answer '"status": "error", "code": 501, "error": "No such action.", "actions": ["now"]' ;;
  esac
done
