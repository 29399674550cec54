"""Tests each move as a transition: on generated models, a sweep must leave the posterior unchanged."""
