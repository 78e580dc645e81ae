from splitrt._scheduling.round.bounds import limit_ms as limit_ms  # ALIAS
