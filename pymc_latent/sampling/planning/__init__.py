"""Chooses the steps: by rules on the structure of a model, and where those cannot tell, by a trial."""
