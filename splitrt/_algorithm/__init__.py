"""How a round trains, in plain data that the devices execute and the simulator prices. No torch."""
