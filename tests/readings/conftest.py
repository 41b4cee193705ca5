import pytest

from mdpcbm.readings import read_readings


@pytest.fixture
def read(tmp_path):
    """Write text or bytes to a file, and read that."""

    def write_and_read(content, **options):
        path = tmp_path / "wear.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_readings(path, **options)

    return write_and_read


@pytest.fixture
def paths():
    """Readings as {name: [(time, level), ...]}."""

    def by_name(readings):
        found = {name: [] for name in readings.names}
        for unit, time, level in zip(readings.unit, readings.times, readings.levels, strict=True):
            found[readings.names[unit]].append((round(time, 9), round(level, 9)))
        return found

    return by_name
