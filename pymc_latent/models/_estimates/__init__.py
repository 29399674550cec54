"""Quick estimates of what a whole model leaves unexplained, which scale the factories' default priors."""
