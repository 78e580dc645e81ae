from splitrt._scheduling.calibration.learner import Learner as Learner  # ALIAS
