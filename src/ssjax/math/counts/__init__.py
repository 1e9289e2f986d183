"""The distributions of a count given its signal, and given a normal distribution of the signal."""
