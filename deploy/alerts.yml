# Prometheus alert rules. They expect a scrape job called sor-hub that gives both instances of a
# pair the same `pair` label.
groups:
  - name: sor-hub
    rules:
      - alert: SorNoHotInstance
        expr: >-
          count by (pair) (up{job="sor-hub"})
          unless count by (pair) (sor_role{role="hot"} == 1)
        for: 15s
        labels: {severity: critical}
        annotations: {summary: "Pair {{ $labels.pair }} has no hot instance and routes nothing"}
      - alert: SorNoWarmInstance
        expr: sum by (pair) (sor_role{role="warm"}) == 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Pair {{ $labels.pair }} has no instance to fail over to"}
      - alert: SorInstanceDown
        expr: up{job="sor-hub"} == 0
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} is dead or frozen"}
      - alert: SorHalted
        expr: sor_halted == 1
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} has halted routing"}
      - alert: SorDatabaseDown
        expr: sor_database_up == 0
        for: 15s
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} cannot reach the database"}
      - alert: SorTablesBehind
        expr: sor_tables_lag_seconds > 3
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} will stop unless its tables catch up"}
      - alert: SorVenueShutOff
        expr: sor_venue_shut_off == 1
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.venue }} is shut off until an operator reopens it"}
      - alert: SorNoVenue
        expr: sor_service_no_venue == 1
        for: 15s
        labels: {severity: critical}
        annotations: {summary: "Pair {{ $labels.pair }} has no venue left for {{ $labels.service }}"}
      - alert: SorVenueDisconnected
        expr: >-
          (sor_venue_connected == 0 unless sor_venue_outside_hours == 1)
          and on (instance) sor_service_open == 1
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.venue }} is not logged on while the hub is open"}
      - alert: SorVenueSlow
        expr: delta(sor_venue_slow_answers[5m]) > 10
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.venue }} keeps answering slower than its SLA"}
      - alert: SorOpenBreak
        expr: sor_open_breaks > 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "Pair {{ $labels.pair }} has a break that is not closed"}
      - alert: SorOverloaded
        expr: increase(sor_orders_total{reason="overloaded"}[5m]) > 0
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} rejects orders for lack of capacity"}
      - alert: SorSlowCommits
        expr: histogram_quantile(0.99, rate(sor_commit_seconds_bucket[5m])) > 0.05
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Commits on {{ $labels.instance }} take more than 50 ms"}
      - alert: SorNoQuotes
        expr: sor_quotes_connected == 0
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} cannot reach Redis, so all books are stale"}
      - alert: SorConfigurationLags
        expr: max by (pair) (sor_config_version) != min by (pair) (sor_config_version)
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "The instances of pair {{ $labels.pair }} run different versions"}
