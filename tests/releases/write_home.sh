#!/usr/bin/env bash
# Writes the home folder fixture of a release: write_home.sh PATH_OF_ITS_ORCH TARGET_FOLDER
# It runs in an empty environment under /tmp/fixture, and needs the sqlite3 command.
set -euo pipefail
program=$(realpath "$1") target=$(realpath "$2") root=/tmp/fixture
mkdir "$root" "$root"/{bin,home,work}
trap 'rm -rf "$root"' EXIT
ln -s "$program" "$root/bin/orch"
cd "$root/work"
in_empty_environment=(env -i "PATH=$root/bin:/usr/bin:/bin" "HOME=$root" "ORCH_HOME=$root/home")
orch() { "${in_empty_environment[@]}" orch "$@"; }

cat >"$root/home/config.toml" <<'TOML'
[agents.broken]
command = ["false"]
retry = { max_attempts = 2, initial_backoff_ms = 0 }
circuit_breaker = { failure_threshold = 1, cooldown_ms = 2000000000 }
TOML

orch prompt add greet --text 'Say hello'
orch profile add parrot --command 'echo "heard: $PROMPT"'
orch schedule add yearly --cron '0 0 1 1 *' --timezone UTC --profile parrot --prompt greet --paused

orch run - <<'YAML'
name: finished
user_data: [{name: answer}]
jobs:
  - {name: write, command: "orch user-data set ${user_data.output.answer} 42"}
  - {name: unused, command: "false", disabled: true}
YAML

orch run - <<'YAML' || true
name: failed
failure_handlers: [{name: twice, rules: [{exit_codes: [3], max_retries: 2}]}]
jobs:
  - {name: flaky, command: test -e fixed || exit 3, failure_handler: twice}
  - {name: after_flaky, command: "true", depends_on: [flaky]}
  - {name: slow, command: test -e fixed || sleep 30, timeout_secs: 0.2}
YAML

orch run - <<'YAML' || true
name: undecided
use_pending_failed: true
jobs:
  - {name: doubtful, command: test -e fixed}
  - {name: hopeless, command: exit 2}
  - {name: after_doubtful, command: "true", depends_on: [doubtful]}
YAML
orch classify 3 --job hopeless --action fail

orch create - <<'YAML'
name: paused
jobs:
  - {name: first, command: echo first >> order}
  - {name: middle, command: "touch started; test -e fixed || sleep 30; echo middle >> order", depends_on: [first]}
  - {name: ask, profile: parrot, prompt: greet, depends_on: [middle]}
  - {name: last, command: echo last >> order, depends_on: [ask]}
  - {name: unwanted, command: echo unwanted >> order, depends_on: [middle]}
YAML
orch cancel 4 --job unwanted
"${in_empty_environment[@]}" orch run 4 &
until [ -e started ]; do sleep 0.1; done
sleep 1
kill -TERM $!
wait $! || true

orch call broken ping || true # It fails, and opens the circuit.
orch call broken ping || true # The open circuit rejects it.
orch history --search flaky   # This fills the text index.

cp "$root/home/config.toml" "$target"
for pragma in application_id user_version; do
    echo "PRAGMA $pragma = $(sqlite3 "$root/home/orch.db" "PRAGMA $pragma");"
done >"$target/home.sql"
sqlite3 "$root/home/orch.db" .dump >>"$target/home.sql"
