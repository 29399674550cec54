"""PyMC step methods: a recognised block joined to a kernel."""
