"""The noise-adaptive Rao-Blackwellised particle filter."""
