"""The Kalman filter and smoother on numbers, and the matrices and shocks of a DSGE model."""
