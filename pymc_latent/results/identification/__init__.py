"""Whether the observed rows of a design determine its future rows, and words for what they leave open."""
