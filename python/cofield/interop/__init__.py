"""Adapters for other samplers; import the one you need."""
