"""The distribution of an observation whose linear predictor is uncertain: its density, cdf and quantiles."""
