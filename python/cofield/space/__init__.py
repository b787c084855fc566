"""Graphs, meshes and distances."""

__all__: list[str] = []
