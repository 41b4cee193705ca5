"""How large a source may be. Each limit is checked before the memory is spent."""

LIMITS = {
    "bytes": 2_000_000_000,
    "bytes once unpacked": 500_000_000,
    "bytes in one line": 1_000_000,
    "rows": 50_000_000,
    "rows in one sheet": 1_048_576,
    "columns": 20_000,
    "cells": 300_000_000,
}


def check_size(size: int, measure: str) -> None:
    if size > LIMITS[measure]:
        raise ValueError(
            f"it has more than {LIMITS[measure]:,} {measure}, which is the limit. "
            "Keep fewer units, readings or columns, with a row for each reading in a CSV file."
        )


def check_shape(rows: int, columns: int) -> None:
    check_size(rows, "rows")
    check_size(columns, "columns")
    check_size(rows * columns, "cells")
