"""The runs that a trainer holds."""
