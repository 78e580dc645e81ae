from splitrt._scheduling.round.single_cuts import best_single_cuts as best_single_cuts  # ALIAS
