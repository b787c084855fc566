"""Variograms and co-kriging."""

__all__: list[str] = []
