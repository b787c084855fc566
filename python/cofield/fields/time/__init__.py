"""Fields in time, and their combinations with fields in space."""

__all__: list[str] = []
