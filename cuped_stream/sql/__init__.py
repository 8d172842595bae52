"""Folding inside a warehouse: a query that gives the accumulators, and reading what it returned."""
