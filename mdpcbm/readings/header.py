"""Where a table begins, among titles, export details and rows of units."""

from collections.abc import Sequence
from typing import NamedTuple

from mdpcbm.readings.cells import NUMBER, kind_of, plain
from mdpcbm.readings.options import Options, fix
from mdpcbm.readings.vocabulary import role_of

HEAD_ROWS = 200
Row = Sequence[str]


class Header(NamedTuple):
    names: list[str]  # Empty if no row names the columns.
    row: int  # From 1; 0 if there is none.
    skip: int  # How many rows come before the data.
    notes: tuple[str, ...] = ()


def find_header(head: Sequence[Row], options: Options) -> Header:
    """Find the header among the first rows of a source."""
    kinds = [[kind_of(cell) for cell in row] for row in head]
    values = [sum(kind not in ("missing", "word") for kind in row) for row in kinds]
    if not any(any(row) for row in head):
        raise ValueError("it is empty.")
    if options.header_row is None:
        index = _header_index(head, kinds, values, options)
    elif options.header_row > len(head) or (options.header_row and not any(head[options.header_row - 1])):
        raise ValueError(f"{fix(header_row=options.header_row)} is an empty row. Give the row that names the columns.")
    else:
        index = options.header_row - 1
    if index < 0:
        enough = min(2, max(values))
        return Header([], 0, next(i for i, count in enumerate(values) if count >= enough and not _is_comment(head[i])))
    skip = index + 1
    # A row of units or a ruled line holds no value, so no reading is lost with it.
    while skip < len(head) and not values[skip] and any(values[skip:]):
        skip += 1
    names = list(head[index])
    if _is_comment(names):
        names[0] = names[0].lstrip("# ")
    passed = [row + 1 for row in range(index + 1, skip) if "word" in kinds[row]]
    notes = tuple(f"Skipped row {row}, below the header, which holds no number." for row in passed[:1])
    return Header(names, index + 1, skip, notes)


def _header_index(head: Sequence[Row], kinds: list[list[str]], values: list[int], options: Options) -> int:
    filled = [sum(map(bool, row)) for row in head]
    enough = max(1, min(2, max(values)))
    data = [i for i, count in enumerate(values) if count >= enough and not _is_comment(head[i])]
    if not data:
        return filled.index(max(filled))
    width = sorted(filled[i] for i in data)[len(data) // 2]

    def merit(index: int) -> tuple[int, int, int, int]:
        names = [name for name in head[index] if name]
        # A row of units, such as "hours", has names that look as good as the header's, but they repeat or are few.
        roles = {role_of(name) for name in names} - {None}
        return -values[index], min(len(set(names)), width), len(roles), sum(map(len, names))

    def could_name(index: int) -> bool:
        detail = filled[index] == 2 and (width > 2 or next(filter(None, head[index])).endswith(":"))
        return filled[index] >= max(2, 0.6 * width) and "word" in kinds[index] and not (detail and values[index])

    above = [index for index in range(data[0]) if could_name(index)]
    if not above:
        # Export details may hold numbers too; the header then comes after them.
        above = [i for i in range(data[0], min(data[-1], 30)) if could_name(i) and not values[i] and merit(i)[2] > 1][
            :1
        ]
    if above:
        block = [index for index in above if all(filled[index : above[-1]])]
        best = max(block, key=merit)
        if not (_is_comment(head[best]) and not merit(best)[2]):
            return best
    return data[0] if _names_a_grid([head[i] for i in data], [kinds[i] for i in data], options) else -1


def _is_comment(row: Row) -> bool:
    return bool(row) and row[0].startswith("# ")


def _names_a_grid(rows: list[Row], all_kinds: list[list[str]], options: Options) -> bool:
    """Whether a first row that holds numbers is a header of times or units, and not itself a row of readings."""
    if options.units_in == "rows":
        return True
    row, (kinds, *below) = rows[0], all_kinds
    usual = [
        next((other[index] for other in below if index < len(other) and other[index] != "missing"), "")
        for index in range(len(row))
    ]
    corner = next((index for index, kind in enumerate(usual) if kind), 0)
    if not row[corner]:
        return True
    if any(kind in ("word", "date") and other == "number" for kind, other in zip(kinds, usual, strict=True)):
        return True
    later = {cell for other in rows[1:] for cell in other}
    titles = (cell for cell in row if cell not in later and not any(map(str.isdigit, cell)))
    if any(role_of(title) in ("unit", "time") for title in titles):
        return True
    if options.units_in == "columns" or options.layout == "long" or options.level is not None:
        return False
    if options.wide:
        return _is_ordered(row, 2)
    name_recurs = row[corner].strip("0.,") and any(row[corner] in other[corner : corner + 1] for other in rows[1:])
    return not name_recurs and _is_ordered(row, 3 if "word" in kinds else 4)


def _is_ordered(row: Row, fewest: int) -> bool:
    digits = [match[1] for cell in row if (match := NUMBER.fullmatch(plain(cell)))]
    # Which mark is the decimal one is not known yet, so either may serve.
    for grouping in (", '", ". '"):
        try:
            numbers = [float(text.translate(str.maketrans(",", ".", grouping))) for text in digits]
        except ValueError:
            continue
        if len(set(numbers)) == len(numbers) >= fewest and sorted(numbers) in (numbers, numbers[::-1]):
            return True
    return False
