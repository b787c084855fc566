"""One factor interface over sparse, dense and Kronecker matrices."""

__all__: list[str] = []
