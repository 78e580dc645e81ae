"""A helper: its state machine, the computing that this directs, and the session around both."""
