"""Tables made from the draws of a forecast: its summary, and its value at risk."""
