"""Nowcasts of a series that is not yet published, and the news that a vintage of data brings about it."""
