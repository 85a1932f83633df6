"""Other descriptions of a model: a statsmodels fit, or estimating equations."""
