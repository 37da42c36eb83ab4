# promtool test rules alerts.test.yml
# Each alert is quiet at the first time, and fires at the second.
rule_files: [alerts.yml]
tests:
  - name: AirlaneDown
    interval: 1m
    input_series:
      - {series: 'up{job="airlane-node", instance="a"}', values: 1 0 1 0 0}
    promql_expr_test:
      - {eval_time: 2m, expr: 'count(ALERTS{alertname="AirlaneDown", alertstate="firing"})', exp_samples: []}
      - {eval_time: 4m, expr: 'count(ALERTS{alertname="AirlaneDown", alertstate="firing"})', exp_samples: [{value: 1}]}
  - name: AirlaneUnhealthy
    interval: 1m
    input_series:
      - {series: 'airlane_healthy{job="airlane-node", instance="a"}', values: 1 1 0 0}
    promql_expr_test:
      - {eval_time: 2m, expr: 'count(ALERTS{alertname="AirlaneUnhealthy", alertstate="firing"})', exp_samples: []}
      - {eval_time: 3m, expr: 'count(ALERTS{alertname="AirlaneUnhealthy", alertstate="firing"})', exp_samples: [{value: 1}]}
  - name: AirlaneUnhealthy
    interval: 1m
    input_series:
      - {series: 'airlane_healthy{job="airlane-node", instance="a"}', values: 1x3}
      - {series: 'airlane_stalled{job="airlane-node", instance="a"}', values: 0 0 1 1}
    promql_expr_test:
      - {eval_time: 2m, expr: 'count(ALERTS{alertname="AirlaneUnhealthy", alertstate="firing"})', exp_samples: []}
      - {eval_time: 3m, expr: 'count(ALERTS{alertname="AirlaneUnhealthy", alertstate="firing"})', exp_samples: [{value: 1}]}
  - name: AirlaneAuthorityUnreachable
    interval: 1m
    input_series:
      - {series: 'airlane_authority_connected{job="airlane-node", instance="a"}', values: 1 0 1 0 0}
    promql_expr_test:
      - {eval_time: 2m, expr: 'count(ALERTS{alertname="AirlaneAuthorityUnreachable", alertstate="firing"})', exp_samples: []}
      - {eval_time: 4m, expr: 'count(ALERTS{alertname="AirlaneAuthorityUnreachable", alertstate="firing"})', exp_samples: [{value: 1}]}
  - name: AirlaneFlightNonconforming
    interval: 1m
    input_series:
      - {series: 'airlane_flights_nonconforming{job="airlane-node", instance="a"}', values: 0 2}
    promql_expr_test:
      - {eval_time: 0m, expr: 'count(ALERTS{alertname="AirlaneFlightNonconforming", alertstate="firing"})', exp_samples: []}
      - {eval_time: 1m, expr: 'count(ALERTS{alertname="AirlaneFlightNonconforming", alertstate="firing"})', exp_samples: [{value: 1}]}
  - name: AirlaneTrafficFeedSilent
    interval: 1m
    input_series:
      - {series: 'airlane_traffic_feed_age_seconds{job="airlane-node", instance="a", source="feed tower"}', values: 10 70}
    promql_expr_test:
      - {eval_time: 0m, expr: 'count(ALERTS{alertname="AirlaneTrafficFeedSilent", alertstate="firing"})', exp_samples: []}
      - {eval_time: 1m, expr: 'count(ALERTS{alertname="AirlaneTrafficFeedSilent", alertstate="firing"})', exp_samples: [{value: 1}]}
  - name: AirlaneAlarmOpen
    interval: 1m
    input_series:
      - {series: 'airlane_open_alarms{job="airlane-node", instance="a"}', values: 0 1}
    promql_expr_test:
      - {eval_time: 0m, expr: 'count(ALERTS{alertname="AirlaneAlarmOpen", alertstate="firing"})', exp_samples: []}
      - {eval_time: 1m, expr: 'count(ALERTS{alertname="AirlaneAlarmOpen", alertstate="firing"})', exp_samples: [{value: 1}]}
  - name: AirlaneClockSkew
    interval: 1m
    input_series:
      - {series: 'airlane_clock_skew_seconds{job="airlane-node", instance="a"}', values: 0.5x9 -3x9}
    promql_expr_test:
      - {eval_time: 12m, expr: 'count(ALERTS{alertname="AirlaneClockSkew", alertstate="firing"})', exp_samples: []}
      - {eval_time: 16m, expr: 'count(ALERTS{alertname="AirlaneClockSkew", alertstate="firing"})', exp_samples: [{value: 1}]}
  - name: AirlaneCertificateExpiring
    interval: 1m
    input_series:
      - {series: 'airlane_certificate_expiry_seconds{job="airlane-node", instance="a"}', values: 2592090x3}
    promql_expr_test:
      - {eval_time: 1m, expr: 'count(ALERTS{alertname="AirlaneCertificateExpiring", alertstate="firing"})', exp_samples: []}
      - {eval_time: 2m, expr: 'count(ALERTS{alertname="AirlaneCertificateExpiring", alertstate="firing"})', exp_samples: [{value: 1}]}
  - name: AirlaneManyRefusals
    interval: 1m
    input_series:
      - {series: 'airlane_flights_booked_total{job="airlane-node", instance="a"}', values: 0+100x60}
      - {series: 'airlane_flights_refused_total{job="airlane-node", instance="a", reason="full"}', values: 0+20x30 640+40x29}
    promql_expr_test:
      - {eval_time: 30m, expr: 'count(ALERTS{alertname="AirlaneManyRefusals", alertstate="firing"})', exp_samples: []}
      - {eval_time: 55m, expr: 'count(ALERTS{alertname="AirlaneManyRefusals", alertstate="firing"})', exp_samples: [{value: 1}]}
  - name: AirlaneLongDelays
    interval: 1m
    input_series:
      - {series: 'airlane_launch_delay_seconds_bucket{job="airlane-node", instance="a", le="300.0"}', values: 0+99x30 3020+50x39}
      - {series: 'airlane_launch_delay_seconds_bucket{job="airlane-node", instance="a", le="900.0"}', values: 0+100x70}
      - {series: 'airlane_launch_delay_seconds_bucket{job="airlane-node", instance="a", le="+Inf"}', values: 0+100x70}
    promql_expr_test:
      - {eval_time: 30m, expr: 'count(ALERTS{alertname="AirlaneLongDelays", alertstate="firing"})', exp_samples: []}
      - {eval_time: 65m, expr: 'count(ALERTS{alertname="AirlaneLongDelays", alertstate="firing"})', exp_samples: [{value: 1}]}
