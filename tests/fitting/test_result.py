"""What a `Fit` hands to people and programs."""

import copy
import io
import json
import multiprocessing
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

from mdpcbm.fitting import fit
from mdpcbm.processes import Process
from tests.fitting.simulated import PROCESSES, simulate

READINGS = simulate(PROCESSES["inverse-gaussian-random"], 40)


@pytest.fixture(scope="module")
def result():
    return fit(READINGS, time_power=1)


def test_candidates_are_ranked_and_printed(result):
    aics = [one.aic for one in result.candidates]
    assert aics == sorted(aics)
    assert result.aic == pytest.approx(2 * 3 - 2 * result.log_likelihood)
    assert repr(result).startswith("Best model: inverse Gaussian, random drift.\nFitted to 480 readings of 40 units")
    assert all(one.name in str(result) for one in result.candidates)
    assert list(result.to_frame()["aic"]) == aics


def test_the_dict_is_strict_json_and_rebuilds_the_process(result):
    loaded = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert Process.from_dict(loaded["process"]) == result.process
    assert (loaded["units"], loaded["aic"]) == (40, result.aic)
    assert loaded["candidates"][0]["log_likelihood"] == loaded["log_likelihood"]
    assert loaded["estimates"]["shape"]["low"] < loaded["process"]["shape"] < loaded["estimates"]["shape"]["high"]


def test_html_keeps_names_as_text():
    readings = simulate(replace(PROCESSES["wiener"], volatility=2.0), 1)
    page = fit(replace(readings, names=("<b>",)))._repr_html_()
    assert "&lt;b&gt;" in page
    assert "<b>" not in page


def test_a_file_or_frame_is_read(result, tmp_path):
    frame = simulate(PROCESSES["inverse-gaussian-random"], 40, range(13)).to_frame()
    frame.to_csv(tmp_path / "wear.csv", index=False)
    for source in (frame, tmp_path / "wear.csv"):
        assert fit(source, time_power=1).log_likelihood == pytest.approx(result.log_likelihood, abs=1e-6)


def test_refit_is_the_chosen_model_on_other_readings(result):
    resampled = READINGS.take(np.random.default_rng(0).integers(40, size=40))
    again, cold = copy.deepcopy(result).refit(resampled), fit(resampled, "inverse-gaussian", True, 1)
    assert [one.name for one in again.candidates] == [result.candidates[0].name]
    assert again.log_likelihood == pytest.approx(cold.log_likelihood, abs=1e-7)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert pool.submit(result.refit, resampled).result().process == again.process


def test_fitting_neither_compiles_nor_loads_heavy_packages():
    script = """
import sys
from numba.core import event
from mdpcbm.fitting import fit
from tests.fitting.simulated import PROCESSES, simulate
with event.install_recorder("numba:compile") as compiled:
    str(fit(simulate(PROCESSES["inverse-gaussian-random"])))
print(len(compiled.buffer), [name for name in ("scipy.stats", "pandas", "matplotlib") if name in sys.modules])
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "0 []\n"


@pytest.mark.parametrize("start", [0.0, None])
def test_the_band_holds_nine_tenths_of_the_units(start):
    readings = replace(simulate(PROCESSES["gamma-random"], 1000), start=start)
    ax = Figure().subplots()
    assert fit(readings, "gamma", True, 1).plot(ax) is ax.figure
    ages, levels = ax.collections[0].get_paths()[0].vertices.T
    last, edge = readings.levels[readings.last], levels[ages == 12]
    assert np.mean((edge.min() < last) & (last < edge.max())) == pytest.approx(0.9, abs=0.04)


def test_the_figure_shows_labels_as_typed_and_the_residuals():
    label = r"cost in $\nonsense{ and $"
    result = fit(replace(READINGS, level_label=label), "gamma")
    figure = result.plot()
    figure.savefig(io.BytesIO(), format="png")
    paths, residuals = figure.axes
    assert paths.get_ylabel() == label
    assert list(residuals.lines[-1].get_ydata()) == sorted(result.goodness.residuals)
