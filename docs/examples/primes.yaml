# Counts the primes below eight million in eight shards, then adds them up.
# Shard 3 fails the first time, as a flaky service would, and the handler tries it again.
name: primes

variables:
  shard_size: 1000000

parameters:
  shard: "0:7"

files:
  - name: "count_{shard}"
    path: "primes/count_{shard}.txt"
    use_parameters: [shard]
  - name: report
    path: primes/report.txt

failure_handlers:
  - name: flaky
    rules:
      - exit_codes: [75]
        max_retries: 3
        initial_backoff_ms: 200

jobs:
  - name: prepare
    command: rm -rf primes && mkdir primes

  - name: "sieve_{shard}"
    use_parameters: [shard]
    depends_on: [prepare]
    failure_handler: flaky
    timeout_secs: 60
    command: |
      if [ {shard} = 3 ] && [ "$ORCH_ATTEMPT_ID" = 1 ]; then
        echo "the service is busy" >&2
        exit 75
      fi
      python3 - > ${files.output.count_{shard}} <<'END'
      low, high = max(2, {shard} * {shard_size}), ({shard} + 1) * {shard_size}
      is_prime = bytearray([1]) * (high - low)
      for n in range(2, int(high**0.5) + 1):
          first = max(n * n, -(-low // n) * n) - low
          is_prime[first::n] = bytes(len(range(first, high - low, n)))
      print(sum(is_prime))
      END

  - name: report
    input_file_regexes: ["^count_"]
    command: |
      awk '{ total += $1 } END { print total, "primes below 8,000,000" }' \
        primes/count_*.txt > ${files.output.report}
