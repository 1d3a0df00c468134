"""`fit_quantiles`, and what a prior for one sample implies."""
