# promtool test rules deploy/alerts.test.yaml
rule_files: [alerts.yaml]
tests:
  - name: an uplink that is away for hours is no alarm
    interval: 1m
    input_series:
      - { series: 'waystation_uplink_online{uplink="cloud"}', values: 0x480 }
      - { series: 'waystation_path_online{uplink="cloud", path="lte"}', values: 0x480 }
      - { series: 'waystation_oldest_age_seconds{uplink="cloud"}', values: 0+60x480 }
      - { series: waystation_store_used_bytes, values: 0+1x480 }
      - { series: waystation_store_max_bytes, values: 10000x480 }
      - { series: waystation_store_refusing, values: 0x480 }
    promql_expr_test:
      - { expr: ALERTS, eval_time: 8h, exp_samples: [] }

  - name: a store that fills warns before it refuses
    interval: 1m
    input_series:
      - { series: waystation_store_used_bytes, values: 0+2x480 }
      - { series: waystation_store_max_bytes, values: 1000x480 }
      - { series: waystation_store_refusing, values: 0x469 1x10 }
    promql_expr_test:
      - expr: &firing count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 3h
        exp_samples:
          - { labels: '{alertname="WaystationStoreFullWithinADay"}', value: 1 }
      - expr: *firing
        eval_time: 8h
        exp_samples:
          - { labels: '{alertname="WaystationStoreFullWithinADay"}', value: 1 }
          - { labels: '{alertname="WaystationStoreFilling"}', value: 1 }
          - { labels: '{alertname="WaystationStoreRefusing"}', value: 1 }

  - name: damage that was found at the start is told
    interval: 1m
    input_series:
      - { series: 'waystation_removed_total{uplink="cloud", reason="damaged"}', values: 3x10 }
    promql_expr_test:
      - expr: *firing
        eval_time: 5m
        exp_samples:
          - { labels: '{alertname="WaystationMessagesLost"}', value: 1 }

  - name: overdue custody is told until another train has taken it
    interval: 1m
    input_series:
      - { series: 'waystation_custody_overdue{uplink="trains"}', values: 12x30 0x30 }
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - { labels: '{alertname="WaystationCustodyOverdue"}', value: 1 }
      - { expr: ALERTS, eval_time: 40m, exp_samples: [] }

  - name: a gap is told after a day, and a silent node only as silent
    interval: 1m
    input_series:
      # Readings of km-1 are always on their way, and never for long.
      - { series: 'waystation_fleet_info{node="km-1", role="station", version="1"}', values: 1x1600 }
      - { series: 'waystation_fleet_complete_until_seconds{node="km-1"}', values: -7200+60x1600 }
      - { series: 'waystation_fleet_missing{node="km-1"}', values: 120x1600 }
      - { series: 'waystation_fleet_complete_until_seconds{node="km-2"}', values: 0x1600 }
      - { series: 'waystation_fleet_missing{node="km-2"}', values: 120x1550 0x50 }
      - { series: 'waystation_fleet_state{node="km-2", state="silent"}', values: 0x1600 }
      - { series: 'waystation_fleet_complete_until_seconds{node="km-3"}', values: 0x1600 }
      - { series: 'waystation_fleet_missing{node="km-3"}', values: 120x1600 }
      - { series: 'waystation_fleet_state{node="km-3", state="silent"}', values: 0x720 1x880 }
      - { series: 'waystation_fleet_info{node="km-4", role="station", version="1"}', values: 1x1550 }
    promql_expr_test:
      - { expr: &by_node 'count by (alertname, node) (ALERTS{alertstate="firing"})', eval_time: 11h, exp_samples: [] }
      - expr: *by_node
        eval_time: 25h
        exp_samples:
          - { labels: '{alertname="WaystationNodeGap", node="km-2"}', value: 1 }
          - { labels: '{alertname="WaystationNodeSilent", node="km-3"}', value: 1 }
          - { labels: '{alertname="WaystationNodeCompletenessUnknown", node="km-4"}', value: 1 }
      - expr: *by_node
        eval_time: 26h30m
        exp_samples:
          - { labels: '{alertname="WaystationNodeSilent", node="km-3"}', value: 1 }

  - name: a node's store warns when it is nearly full, or half full and filling fast
    interval: 1m
    input_series:
      - { series: 'waystation_fleet_store_max_bytes{node="km-1"}', values: 100x60 }
      - { series: 'waystation_fleet_store_used_bytes{node="km-1"}', values: 10x60 }
      - { series: 'waystation_fleet_full_in_seconds{node="km-1"}', values: 7200x60 }
      - { series: 'waystation_fleet_store_max_bytes{node="km-2"}', values: 100x60 }
      - { series: 'waystation_fleet_store_used_bytes{node="km-2"}', values: 60x30 100x30 }
      - { series: 'waystation_fleet_full_in_seconds{node="km-2"}', values: 7200x30 0x30 }
      - { series: 'waystation_fleet_store_max_bytes{node="km-3"}', values: 100x60 }
      - { series: 'waystation_fleet_store_used_bytes{node="km-3"}', values: 85x30 5x30 }
    promql_expr_test:
      - expr: *by_node
        eval_time: 20m
        exp_samples:
          - { labels: '{alertname="WaystationNodeStoreFilling", node="km-2"}', value: 1 }
          - { labels: '{alertname="WaystationNodeStoreFilling", node="km-3"}', value: 1 }
      - expr: *by_node
        eval_time: 50m
        exp_samples:
          - { labels: '{alertname="WaystationNodeStoreFilling", node="km-2"}', value: 1 }
          - { labels: '{alertname="WaystationNodeStoreRefusing", node="km-2"}', value: 1 }
