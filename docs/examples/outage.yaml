# A hundred jobs need a service that is down for the first four seconds. The circuit opens after
# five failures, one probe goes each second, and no job runs out of attempts.
#
#   orch --config docs/examples/config.toml run docs/examples/outage.yaml -j 3
name: outage

failure_handlers:
  - name: thrice
    rules: [{match_all_exit_codes: true, max_retries: 3}]

jobs:
  - name: repair_the_warehouse
    priority: 1
    command: sleep 4 && touch "$ORCH_OUTPUT_DIR/up_$ORCH_WORKFLOW_ID"

  - name: "load_{i}"
    parameters: {i: "1:100"}
    circuit: warehouse
    failure_handler: thrice
    command: test -e "$ORCH_OUTPUT_DIR/up_$ORCH_WORKFLOW_ID"
