"""The linear part of a model's description of time, on which scenarios, responses and covariances are computed."""
