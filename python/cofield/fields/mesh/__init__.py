"""Fields on meshes."""

__all__: list[str] = []
