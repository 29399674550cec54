"""What every kernel stands on: the calling convention, the cache, random numbers and vector arithmetic."""
