import traceback
import warnings

import numpy as np
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

TABLES = [
    "unit,time,level,failed,end\nA,0,0,0,\nA,1,1.5,0,\nA,2,3,1,4\nB,0,0,0,\nB,2,2.5,0,\n",
    "time,level\n0,0\n1,1\n2,2\n3,3\n4,4\n5,0\n6,1\n",
    "Hours;1;2;Sample\n0;0;0;a\n1.000;1,5;2;a\n0;0;0;b\n2.000;3;NA;b\n",
    "id\t10\t20\t30\nA\t1\t2\t3\nB\t2\t3\t\n",
    "pump,installed,date,wear\nA,2024-01-01,13/01/2024 10:00,1\nA,2024-01-01,02/02/2024 11:00,2\n",
    "1 0 0\n1 5 2.5\n2 0 0\n2 5 3\n",
]
PIECES = [
    *',;\t "\n\r\0.-01:#é',
    "",
    "NA",
    "1e400",
    "1e99",
    "2024-01-01",
    "9999-12-31",
    "31 Jan 2024",
    "time",
    "\u0663",
]
COLUMNS = st.sampled_from([1, 2, "3", "4", "none", "time", ""])
OPTIONS = {
    **dict.fromkeys(["unit", "time", "level", "group", "failed", "end"], COLUMNS),
    "start": st.sampled_from([0, 5]),
    "falling": st.booleans(),
    "layout": st.sampled_from(["long", "wide"]),
    "units_in": st.sampled_from(["rows", "columns"]),
    "where": st.sampled_from(["1=A", "2>0", "3<2024-02-01", "1!=0"]),
    "origin": st.sampled_from(["first", "2020-01-01", -1, "time"]),
    "time_zone": st.just("Europe/Berlin"),
    "header_row": st.integers(0, 3),
    "separator": st.sampled_from([",", "space", ";"]),
    "decimal": st.sampled_from(",."),
    "duplicates": st.just("mean"),
    "replacements": st.sampled_from(["split", "cut"]),
}


@st.composite
def damaged_tables(draw):
    text = draw(st.sampled_from(TABLES))
    for _ in range(draw(st.integers(0, 4))):
        at = draw(st.integers(0, len(text)))
        text = text[:at] + draw(st.sampled_from(PIECES)) + text[at + draw(st.sampled_from([0, 1, 3, 30])) :]
    return text


@st.composite
def some_options(draw):
    return {name: draw(OPTIONS[name]) for name in draw(st.lists(st.sampled_from(list(OPTIONS)), max_size=3))}


@settings(max_examples=300, suppress_health_check=list(HealthCheck))
@given(content=st.one_of(*[damaged_tables()] * 3, st.binary(max_size=60)), options=some_options())
def test_any_input_gives_sound_readings_or_a_refusal_of_our_own(read, content, options):
    try:
        with warnings.catch_warnings(action="error"):
            readings = read(content, **options)
    except ValueError as error:
        refusal = error
    else:
        assert np.isfinite(readings.levels).all()
        assert (readings.times >= 0).all()
        assert list(readings.unit[readings.first]) == list(range(len(readings.names)))
        assert (np.diff(readings.times)[np.diff(readings.unit) == 0] > 0).all()
        assert readings.ends is None or (readings.ends >= readings.times[readings.last]).all()
        return
    # A ValueError that leaks from NumPy or pandas would tell the user nothing.
    while refusal.__context__ is not None and str(refusal).endswith(str(refusal.__context__)):
        refusal = refusal.__context__
    origin = traceback.extract_tb(refusal.__traceback__)[-1]
    assert "mdpcbm" in origin.filename
    assert origin.line.startswith("raise ")
