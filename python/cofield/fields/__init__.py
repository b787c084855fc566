"""Gaussian fields over areas, points, meshes and time."""

__all__: list[str] = []
