import html
import os
import re
import shutil
import subprocess
import tomllib

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import mdpcbm as cbm
from tests import cases

TAG = "<img src=x onerror=document.title='run'><script>$\\oops$"
PROBE = """<body><iframe src="plan.html" style="width: 360px"></iframe><pre id="found"></pre><script>
onload = () => {
  const page = frames[0].document;
  found.textContent = [page.title, page.scripts.length, [...page.images].filter(image => !image.naturalWidth).length,
    page.documentElement.scrollWidth <= 360, page.body.innerText.includes("<img src=x onerror")].join("|");
};
</script>"""


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    times = [0.5 * k for k in range(11)]
    paths = cases.problem("laser").process.sample(times, 12, seed=3)
    rows = [(f"{TAG}{unit}", *reading) for unit, path in enumerate(paths) for reading in zip(times, path, strict=True)]
    frame = pd.DataFrame(rows, columns=["unit", f"age {TAG}", f"level {TAG}"])
    fit = cbm.fit(cbm.read_readings(frame, unit=1, time=2, level=3), "inverse-gaussian", time_power=1)
    plan, path = cbm.solve(cases.problem("laser", process=fit.process)), tmp_path_factory.mktemp("report") / "plan.html"
    cbm.write_report(plan, path, fit)
    return plan, path


def test_the_decision_comes_first_and_nothing_is_fetched(page):
    text = page[1].read_text(encoding="utf-8")
    order = ["Inspect about every", "The data and the fit", "The policy<", "The cost<", "simple rules", "The structure"]
    places = [text.index(words) for words in [*order, "be trusted", "Assumptions"]]
    assert places == sorted(places)
    assert {source[:5] for source in re.findall(r'<\w+ [^>]*?(?:src|href)="([^"]*)', text)} == {"data:"}
    assert "<script" not in text


def test_the_study_in_the_report_gives_the_plan_again(page):
    plan, path = page
    study = tomllib.loads(html.unescape(re.search(r'id="study">(.*?)</pre>', path.read_text("utf-8"), re.S)[1]))
    assert cbm.Problem.from_dict({key: study[key] for key in plan.problem.to_dict()}) == plan.problem
    assert "interval" not in study


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_in_a_browser_it_fits_a_phone_and_tags_stay_text(page):
    folder = page[1].parent
    (folder / "probe.html").write_text(PROBE)
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    flags += " disable-sync allow-file-access-from-files dump-dom"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = ["chromium", *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={folder / 'profile'}"]
    shown = subprocess.run([*command, (folder / "probe.html").as_uri()], capture_output=True, text=True, timeout=120)
    assert re.search(r'id="found">(.*?)</pre>', shown.stdout)[1] == "Maintenance plan|0|0|true|true"


def test_results_draw_on_given_axes_and_display_in_notebooks(page):
    plan, adaptive = page[0], cases.plan("laser-scheduled")
    fleet = pd.DataFrame({"unit": [TAG, "b"], "age": [1, 2], "level": [2, 9]})
    swept = cbm.sweep(plan.problem, {"failure": [9, 10]}, interval=0.5)
    tables = plan.limits, adaptive.schedule, cbm.compare(plan, cycles=100), cbm.advise(plan, fleet), swept
    for result in (plan, adaptive, *tables):
        ax = Figure().add_subplot()
        assert result.plot(ax) is ax.figure
        assert ax.lines
        assert result.plot()._repr_png_().startswith(b"\x89PNG")
        assert "<img" not in result._repr_html_()
    limit = next(line for line in plan.plot().axes[0].lines if line.get_label().startswith("replace"))
    assert limit.get_ydata() == pytest.approx(plan.limit(limit.get_xdata()))


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_poor_fit_stands_beside_the_decision_and_any_script_can_be_a_label(tmp_path):
    times, rng = np.arange(21.0), np.random.default_rng(0)
    paths = np.cumsum(rng.choice([0.1, 0.9], (8, 21)) + 0.01 * rng.random((8, 21)), axis=1)
    frame = pd.DataFrame({"unit": np.repeat(range(8), 21), "time": np.tile(times, 8), "摩耗 𓀀": paths.ravel()})
    fit = cbm.fit(frame, "gamma", False, 1)
    cbm.write_report(cbm.solve(cases.problem("ig", process=fit.process), 2), tmp_path / "plan.html", fit)
    assert "Goodness of fit: poor" in (tmp_path / "plan.html").read_text("utf-8").partition("</section>")[0]
