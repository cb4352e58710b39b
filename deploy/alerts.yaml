# Prometheus alert rules for qengine, scraped as the job "qengine".
# Add this file to rule_files, and fit the thresholds to your traffic.
#
# A series by reason starts at its first event, which increase() cannot see.
# The "unless ... offset" halves below catch that one.

groups:
  - name: qengine-engine
    rules:
      - alert: QengineDown
        expr: up{job="qengine"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped"
          description: "It is stopped, out of reach, or refuses the token. See: systemctl status qengine"

      - alert: QengineDiskFull
        expr: qengine_disk_full == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} refuses publishes for lack of disk space"
          description: "Consuming goes on and frees space. Find the largest queues with: qengine stats"

      - alert: QengineSlowCommits
        expr: histogram_quantile(0.99, rate(qengine_commit_duration_seconds_bucket[5m])) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} takes {{ $value | humanizeDuration }} over its slowest commits"
          description: "Every publish waits for one. Check the disk, and in a cluster the network."

  - name: qengine-queues
    rules:
      - alert: QengineQueueNearlyFull
        expr: >-
          (qengine_queue_waiting_messages + qengine_queue_outstanding_messages) / qengine_queue_limit_messages > 0.8
          or qengine_queue_size_bytes / qengine_queue_limit_bytes > 0.8
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.queue }} is {{ $value | humanizePercentage }} full"
          description: "Run: qengine why {{ $labels.queue }}"

      - alert: QengineQueueStalled
        expr: >-
          (min_over_time(qengine_queue_state_messages{state="ready", queue!="dead-letter"}[10m]) > 0)
          and ignoring (state) (increase(qengine_queue_paid_messages_total[10m]) == 0)
          unless on (job, instance, queue)
          label_replace(qengine_selector_info{when!=""}, "queue", "$1", "target", "(.*)")
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.queue }} has messages ready, and none is being paid for"
          description: "Run: qengine why {{ $labels.queue }}"

      - alert: QengineDeliveryHeldLong
        expr: qengine_queue_oldest_delivery_age_seconds > 900
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A consumer of {{ $labels.queue }} has had a message for {{ $value | humanizeDuration }}"
          description: "Run: qengine why {{ $labels.queue }}"

      - alert: QengineExceptionsParked
        expr: qengine_queue_state_messages{state="parked"} > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.queue }} has exceptions with nowhere to go"
          description: "Run: qengine why {{ $labels.queue }}"

      - alert: QengineExceptions
        expr: >-
          increase(qengine_queue_exceptions_total[10m]) > 0
          or (qengine_queue_exceptions_total unless qengine_queue_exceptions_total offset 10m)
          and on (job, instance) qengine_held_messages offset 10m
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.queue }} raises exceptions: {{ $labels.reason }}"
          description: "The console shows them under Dead letters, and qengine redrive sends them back."

      - alert: QengineMessagesDiscarded
        expr: >-
          increase(qengine_queue_discarded_messages_total[10m]) > 0
          or (qengine_queue_discarded_messages_total unless qengine_queue_discarded_messages_total offset 10m)
          and on (job, instance) qengine_held_messages offset 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.queue }} discards messages: {{ $labels.reason }}"
          description: "To keep them, give the queue a dead-letter selector, or a higher limit."

      - alert: QenginePublishesRefused
        expr: rate(qengine_queue_refused_messages_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.queue }} keeps refusing publishes: {{ $labels.reason }}"
          description: "Run: qengine why {{ $labels.queue }}"

      - alert: QengineFilterFails
        expr: rate(qengine_selector_filter_errors_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The filter of {{ $labels.selector }} fails, and so does not match"
          description: "Run: qengine why {{ $labels.queue }}"

  - name: qengine-edges
    rules:
      - alert: QengineEdgeInTrouble
        expr: qengine_queue_edges_in_trouble > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "A NATS bridge or WS-RM edge of {{ $labels.queue }} is held up"
          description: "Run: qengine why {{ $labels.queue }}"

      - alert: QengineBridgeDrops
        expr: increase(qengine_edge_events_total{event="dropped"}[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.edge }} drops NATS messages that {{ $labels.queue }} cannot take"
          description: "A plain publish cannot be told to wait. Send requests, or bridge a stream."

  - name: qengine-cluster
    rules:
      - alert: QengineClusterNodeNotReady
        expr: qengine_cluster_ready == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} takes no calls"
          description: "It has no leader, or is cut off from the majority. Run: qengine cluster"

      - alert: QengineClusterDegraded
        expr: qengine_cluster_reachable_nodes < qengine_cluster_nodes
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not reach every member"
          description: "A further failure may stop the cluster. Run: qengine cluster"
