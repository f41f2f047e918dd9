# Prometheus alert rules, for a scrape job called "waystation". Critical means that messages are being refused or lost.
# An uplink that is offline raises no alert by itself: waiting is what the gateway is for.
groups:
  - name: waystation
    rules:
      - alert: WaystationDown
        # Give trains and other gateways that are often out of reach another job name.
        expr: up{job="waystation"} == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer"
          description: Read `systemctl status waystation`, and run `waystation doctor`.

      - alert: WaystationStoreRefusing
        expr: waystation_store_refusing == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} turns messages away"
          description: The store or its disk is full, or the disk is failing. `waystation status` says which.

      - alert: WaystationMessagesLost
        # Damage that is found at a start is counted before the first scrape, so it shows no increase.
        expr: >
          increase(waystation_removed_total{reason="evicted"}[15m]) > 0
          or waystation_removed_total{reason="damaged"} > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} has lost messages for {{ $labels.uplink }}: {{ $labels.reason }}"
          description: If evicted, raise store.max_size. If damaged, run `waystation queue verify` and replace the card.

      - alert: WaystationStoreFilling
        expr: waystation_store_used_bytes / waystation_store_max_bytes > 0.8
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The store of {{ $labels.instance }} is {{ $value | humanizePercentage }} full"
          description: Bring an uplink back, raise store.max_size, or carry the backlog off with `waystation queue export`.

      - alert: WaystationStoreFullWithinADay
        expr: >
          predict_linear(waystation_store_used_bytes[6h], 86400) > waystation_store_max_bytes
          and waystation_store_used_bytes / waystation_store_max_bytes > 0.2
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "At this rate the store of {{ $labels.instance }} is full within a day"
          description: Bring an uplink back, or raise store.max_size.

      - alert: WaystationBacklogOld
        # Set this to more than the longest time for which an uplink is normally away.
        expr: waystation_oldest_age_seconds > 2 * 86400
        labels: { severity: warning }
        annotations:
          summary: "A message on {{ $labels.instance }} has waited {{ $value | humanizeDuration }} for {{ $labels.uplink }}"
          description: "`waystation status` has the uplink's last error."

      - alert: WaystationMessagesExpired
        expr: increase(waystation_removed_total{reason="expired"}[1h]) > 0
        labels: { severity: warning }
        annotations:
          summary: "Messages for {{ $labels.uplink }} on {{ $labels.instance }} have outlived their route's ttl"
          description: Bring the uplink back, or raise the ttl.

      - alert: WaystationDeadLetters
        expr: waystation_dead > 0 or waystation_listener_dead > 0 or waystation_route_dead > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} holds {{ $value }} dead letters of {{ $labels.uplink }}{{ $labels.listener }}{{ $labels.route }}"
          description: Read their reasons with `waystation queue peek`, mend the cause, and run `waystation queue retry`.

      - alert: WaystationCommandsRefused
        expr: waystation_commands_dead > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has refused commands from {{ $labels.uplink }}"
          description: Read their reasons with `waystation queue peek dead/commands:NAME`.

      - alert: WaystationPathDown
        expr: waystation_path_online == 0 and on (job, instance, uplink) waystation_uplink_online == 1
        for: 6h
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.uplink }} on {{ $labels.instance }} is doing without its path {{ $labels.path }}"
          description: "`waystation status` has the path's last error."

      - alert: WaystationDevicesRefused
        expr: rate(waystation_refused_total{reason!~"full|store_fault"}[10m]) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Listener {{ $labels.listener }} on {{ $labels.instance }} keeps refusing messages: {{ $labels.reason }}"
          description: "`waystation devices` shows whose they are, and the log says why."

      - alert: WaystationCustodyOverdue
        expr: waystation_custody_overdue > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has had no receipt in time for {{ $value }} messages of {{ $labels.uplink }}"
          description: It has its copies, and gives them to the next other train. `waystation status` names the train.

  # These come from the hub, for the stations and trains that Prometheus cannot reach.
  - name: waystation-fleet
    rules:
      - alert: WaystationNodeSilent
        # The hub's fleet.silent_after says how long a node may go unheard.
        expr: waystation_fleet_state{state="silent"} == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The hub has no recent report from {{ $labels.node }}"
          description: If trains have passed it, check its power and its Wi-Fi. If it was removed, run `waystation fleet forget`.

      - alert: WaystationNodeStoreFilling
        expr: >
          waystation_fleet_store_used_bytes / waystation_fleet_store_max_bytes > 0.8
          or (waystation_fleet_store_used_bytes / waystation_fleet_store_max_bytes > 0.5
          and waystation_fleet_full_in_seconds < 86400)
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The store of {{ $labels.node }} is {{ $value | humanizePercentage }} full"
          description: Send more trains, or raise store.max_size. `waystation fleet NODE` has the time that is left.

      - alert: WaystationNodeStoreRefusing
        expr: waystation_fleet_full_in_seconds == 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.node }} turns messages away"
          description: Its store or its disk is full, or the disk is failing. `waystation fleet NODE` says which.

      - alert: WaystationNodeGap
        # Set this to more than the longest time that a reading normally takes to reach the hub.
        expr: >
          time() - waystation_fleet_complete_until_seconds > 86400 and waystation_fleet_missing > 0
          unless ignoring (state) waystation_fleet_state{state="silent"} == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Readings of {{ $labels.node }} have been on their way for {{ $value | humanizeDuration }}"
          description: A train may be lost or offline, or stops too short. The station sends again after resend_after.

      - alert: WaystationNodeCompletenessUnknown
        expr: waystation_fleet_info{role="station"} unless ignoring (role, version) waystation_fleet_complete_until_seconds
        for: 1d
        labels: { severity: warning }
        annotations:
          summary: "The hub cannot tell whether readings of {{ $labels.node }} are missing"
          description: "`waystation fleet NODE` says why."
