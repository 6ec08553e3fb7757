# For Prometheus jobs whose names start with "odoh".
groups:
  - name: odoh
    rules:
      - alert: OdohDown
        expr: up{job=~"odoh.*"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer"
      - alert: OdohQueriesFail
        # Some zones are always broken, so a few failures are normal.
        expr: >
          sum by (instance) (rate(odoh_dns_replies_total{rcode="SERVFAIL"}[5m]))
          / sum by (instance) (rate(odoh_dns_replies_total[5m])) > 0.1
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: "Over a tenth of the queries at {{ $labels.instance }} fail"
      - alert: OdohRelayingFails
        expr: >
          sum by (instance) (rate(odoh_http_responses_total{class="5xx"}[5m]))
          / sum by (instance) (rate(odoh_http_responses_total[5m])) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Over a tenth of the responses of {{ $labels.instance }} are 5xx"
      - alert: OdohOverloaded
        expr: rate(odoh_http_refusals_total{reason="overload"}[5m]) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} turns requests away"
      - alert: OdohCertificateExpires
        # Renewal is due when a third of the certificate's life is left. Without one, both times are 0.
        expr: >
          odoh_certificate_expiry_timestamp_seconds - time()
          < (odoh_certificate_expiry_timestamp_seconds - odoh_certificate_start_timestamp_seconds) / 7
        for: 15m
        labels: { severity: critical }
        annotations:
          summary: "The certificate of {{ $labels.instance }} is missing, or has not been renewed in time"
      - alert: OdohKeyIsOverdue
        # For the default rotate_every of a day.
        expr: odoh_target_key_age_seconds > 25 * 3600
        labels: { severity: warning }
        annotations:
          summary: "The key of {{ $labels.instance }} has not rotated. Is its disk full?"
      - alert: OdohClientHasNoRoute
        expr: odoh_client_routes_up == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} reaches no target"
      - alert: OdohSharedCacheIsUnavailable
        expr: >
          sum by (instance) (rate(odoh_shared_cache_lookups_total{outcome="unavailable"}[5m]))
          / sum by (instance) (rate(odoh_shared_cache_lookups_total[5m])) > 0.5
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} resolves without the shared cache"
      - alert: OdohSharedCacheRefusesWrites
        expr: rate(odoh_shared_cache_writes_total{outcome="refused"}[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The shared cache refuses the writes of {{ $labels.instance }}. Is it full, or a replica?"
      - alert: OdohSharedCacheIsTamperedWith
        expr: increase(odoh_shared_cache_lookups_total{outcome="forged"}[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has refused an entry of the shared cache"
