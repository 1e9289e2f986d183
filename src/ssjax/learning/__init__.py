"""Learning parameters: gradient fitting, EM and Gibbs sampling."""
