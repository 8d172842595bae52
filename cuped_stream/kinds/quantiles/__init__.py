"""Quantiles, of one value for each unit or of many."""
