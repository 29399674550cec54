"""Full conditionals of a standard family: those that the user states, and those of conjugate pairs."""
