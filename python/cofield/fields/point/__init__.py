"""Fields on sites, given by their cross-covariance."""

__all__: list[str] = []
