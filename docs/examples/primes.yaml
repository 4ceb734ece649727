# Counts the primes below eight million. The first job decides on the shards while the workflow runs.
# Shard 3 fails the first time, as a flaky service would, and is tried again.
name: primes

inputs:
  millions: {type: integer, default: 8}

jobs:
  - name: plan
    command: seq 0 $(({millions} - 1))
    result: lines

  - name: sieve
    for_each: ${results.plan}
    result: json
    retries: 2
    timeout_secs: 60
    command: |
      if [ {item} = 3 ] && [ "$ORCH_ATTEMPT_ID" = 1 ]; then
        echo "the service is busy" >&2
        exit 75
      fi
      python3 - {item} <<'END'
      import sys
      shard = int(sys.argv[1])
      low, high = max(2, shard * 10**6), (shard + 1) * 10**6
      is_prime = bytearray([1]) * (high - low)
      for n in range(2, int(high**0.5) + 1):
          first = max(n * n, -(-low // n) * n) - low
          is_prime[first::n] = bytes(len(range(first, high - low, n)))
      print(sum(is_prime))
      END

  - name: report
    command: |
      total=$(echo ${results.sieve} | python3 -c 'import json; print(sum(json.loads(input())))')
      mkdir -p primes
      echo "$total primes below {millions},000,000" > primes/report.txt
