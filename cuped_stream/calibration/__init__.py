"""A/A re-randomization of a user's own units."""
