"""Sampler steps, routes and chains."""
