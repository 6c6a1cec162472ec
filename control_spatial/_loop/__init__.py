"""The one closed loop that the check, the simulation and the designs share."""
