"""Models of many series at once."""
