"""Stochastic volatility with leverage: the model, its sampler and its data."""
