"""Whether a machine can take part in a run. `splitrt doctor` prints these checks, and `splitrt launch` runs them."""
