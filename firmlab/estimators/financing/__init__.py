"""The bivariate probit, and the three-stage control-function estimator built on it."""
