"""What was known at each time: one-step-ahead predictions, and the latent states given the data up to then."""
