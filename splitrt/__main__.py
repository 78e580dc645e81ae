"""`python -m splitrt`."""

from splitrt._cli.main import main

main()
