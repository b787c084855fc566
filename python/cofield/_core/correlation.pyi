from cofield._typing import Array

# A form is the family's name, its shape parameter, and the factor that multiplies distances.
def correlate(values: Array, form: tuple[str, float, float]) -> None: ...
def correlation_matrix(
    out: Array, form: tuple[str, float, float], rows: Array, columns: Array | None
) -> None: ...
