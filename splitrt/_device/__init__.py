"""What clients and helpers have in common: the session with a coordinator, the timeline, and the ends of a cut."""
