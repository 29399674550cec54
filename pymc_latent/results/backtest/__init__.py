"""Backtests: forecasts from many past origins, scored against what came next."""
