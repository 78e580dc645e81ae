"""The job file and the user's code that it names. No torch."""
