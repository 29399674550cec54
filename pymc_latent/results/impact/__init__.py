"""The effect of an intervention, against a forecast from the time before it."""
