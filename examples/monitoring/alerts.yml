# Prometheus rules for both servers. The thresholds are a start; fit them to your traffic.
groups:
  - name: airlane
    rules:
      - alert: AirlaneDown
        expr: up{job=~"airlane.*"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer."
          description: "Start it, then run airlane-node doctor on its host."
      - alert: AirlaneUnhealthy
        expr: airlane_healthy == 0 or airlane_stalled == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is not serving."
          description: "Run airlane-node doctor on its host, and read its log."
      - alert: AirlaneAuthorityUnreachable
        expr: airlane_authority_connected == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has lost the authority, so no flight can be cleared."
          description: "Run airlane-node doctor on its host."
      - alert: AirlaneFlightNonconforming
        expr: airlane_flights_nonconforming > 0
        labels: {severity: critical}
        annotations:
          summary: "An aircraft is off its reserved path."
          description: "Find it in the console, and divert or land it."
      - alert: AirlaneTrafficFeedSilent
        expr: airlane_traffic_feed_age_seconds > 30
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.source }} has stopped reporting other traffic."
          description: "Restart the feed. Until then its aircraft are not avoided."
      - alert: AirlaneAlarmOpen
        expr: airlane_open_alarms > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has an alarm that nobody has acknowledged."
          description: "Run airlane status."
      - alert: AirlaneClockSkew
        expr: abs(airlane_clock_skew_seconds) > 2
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The clock of {{ $labels.instance }} differs from the authority's."
          description: "Run NTP on both hosts."
      - alert: AirlaneCertificateExpiring
        expr: airlane_certificate_expiry_seconds - time() < 30 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The certificate of {{ $labels.instance }} expires within 30 days."
          description: "Renew it."
      - alert: AirlaneManyRefusals
        expr: sum without (reason) (increase(airlane_flights_refused_total[15m])) > 10 + increase(airlane_flights_booked_total[15m]) / 4
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Over a fifth of flights are being refused."
          description: "See the reasons on the dashboard."
      - alert: AirlaneLongDelays
        expr: histogram_quantile(0.95, rate(airlane_launch_delay_seconds_bucket[15m])) > 300
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "One launch in twenty is over five minutes from the time that was wanted."
          description: "Look for full lanes and closures in the administrator's console."
