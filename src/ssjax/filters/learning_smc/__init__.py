"""The model of Wanjohi (2014), whose noises have unknown scales and tails, and its samplers."""
