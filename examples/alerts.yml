# Prometheus alert rules. They assume that the scrape jobs are called peercache-tracker and peercache-agent.
groups:
  - name: peercache
    rules:
      - alert: PeercacheTrackerDown
        expr: up{job="peercache-tracker"} == 0
        for: 2m
        labels: { severity: page }
        annotations: { summary: 'The tracker on {{ $labels.instance }} does not answer.' }
      - alert: PeercacheAgentDown
        expr: up{job="peercache-agent"} == 0
        for: 10m
        annotations: { summary: 'The agent on {{ $labels.instance }} does not answer.' }
      # This needs no scrape of the agents. Leave it out if your build clients come and go.
      - alert: PeercacheAgentsAway
        expr: peercache_agents_away > 0
        for: 10m
        annotations:
          { summary: '{{ $value }} agents have left the tracker on {{ $labels.instance }}; see the status page.' }
      - alert: PeercacheOldTokenInUse
        expr: peercache_agents_with_old_token > 0
        for: 1h
        annotations:
          { summary: '{{ $value }} agents will be refused when their old token expires; see peercache status.' }
      - alert: PeercacheAgentCutOff
        expr: peercache_connected == 0
        for: 10m
        annotations: { summary: '{{ $labels.instance }} has no tracker; run peercache doctor there.' }
      - alert: PeercacheStoreFull
        expr: increase(peercache_store_refusals_total[10m]) > 0
        labels: { severity: page }
        annotations: { summary: 'The store refuses writes; weed it, or give it more room.' }
      - alert: PeercacheStoreDamaged
        expr: peercache_store_lost_blocks > 0
        for: 15m
        annotations: { summary: 'Blocks are corrupt on {{ $labels.instance }}; check its disk.' }
      - alert: PeercacheOriginAway
        expr: peercache_origin_up == 0
        for: 1m
        labels: { severity: page }
        annotations: { summary: 'The origin on {{ $labels.instance }} hangs or is not mounted; see its /healthz.' }
      - alert: PeercacheUpstreamAway
        expr: peercache_upstream_up == 0
        for: 10m
        labels: { severity: ticket }
        annotations: { summary: 'The upstream {{ $labels.upstream }} has failed, so its files may be stale.' }
      - alert: PeercacheRedisAway
        expr: peercache_redis_up == 0
        for: 1m
        labels: { severity: page }
        annotations: { summary: 'The tracker on {{ $labels.instance }} cannot use Redis; see its log.' }
      - alert: PeercacheRedisFull
        expr: increase(peercache_redis_refusals_total[10m]) > 0
        labels: { severity: page }
        annotations: { summary: 'Redis refuses writes; weed the cluster, or raise its maxmemory.' }
      - alert: PeercacheOneCopy
        expr: peercache_mirror_short_blobs > 0 or peercache_trackers < 2
        for: 10m
        annotations: { summary: 'Some blobs on {{ $labels.instance }} have no second copy.' }
      - alert: PeercacheAgentsUnwell
        expr: peercache_agents{state!="ok"} > 0
        for: 15m
        annotations: { summary: '{{ $value }} agents are {{ $labels.state }}; see the status page.' }
      - alert: PeercacheBadBlocks
        expr: increase(peercache_bad_blocks_total[1h]) > 10
        annotations:
          { summary: '{{ $labels.instance }} keeps getting wrong blocks; a peer may have a faulty disk or memory.' }
      - alert: PeercachePeersIdle
        expr: |
          sum(rate(peercache_cluster_sent_bytes_total{source="tracker"}[1h])) > 10e6
            and max(rate(peercache_cluster_sent_bytes_total{source="peers"}[1h])) < 1e6
        for: 1h
        annotations: { summary: "The tracker sends nearly everything; are the agents' ports open?" }
