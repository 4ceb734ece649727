# Prometheus alert rules for orch. prometheus.yml loads them.
groups:
  - name: orch
    rules:
      # A circuit opens only after repeated failures, so this does not wait any longer.
      - alert: OrchCircuitOpen
        expr: orch_circuit_state{state="unhealthy"} == 1 unless ignoring(state) orch_circuit_paused == 1
        labels:
          severity: warning
        annotations:
          summary: "The circuit of {{ $labels.name }} is open. See `orch agents`."

      - alert: OrchUnreachable
        expr: up{job="orch"} == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "orch does not answer, or its token has ended. See `orch token list`."

      - alert: OrchSupervisorDown
        expr: orch_supervisor_up == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "No supervisor is running, so no job starts. See `orch doctor`."

      - alert: OrchJobsAwaitTriage
        expr: orch_jobs{status="pending_failed"} > 0
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: "{{ $value }} jobs wait for a verdict. See `orch triage`."
