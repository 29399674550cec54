"""What is done with a fit of many series: their covariances, and their responses to shocks."""
