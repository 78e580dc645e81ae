"""Start a fleet's processes: on this machine, over SSH, under systemd or Slurm."""
