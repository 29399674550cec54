"""Series of different frequencies, put on the rows of the most frequent."""
