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
