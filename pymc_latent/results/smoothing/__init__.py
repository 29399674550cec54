"""The Kalman filter and smoother on numbers, and the responses and shocks of a DSGE model."""
