import threading
from concurrent.futures import Executor, Future
from dataclasses import dataclass

import pytest
from scipy import special

import mdpcbm as cbm
from tests import cases

VARY = {"costs.corrective": [40, 60, 80], "process.time_power": [1, 1.6]}


class Counting(Executor):
    """Runs jobs at once, and dies after a number of them."""

    def __init__(self, lives=10**6):
        self.lives, self.ran = lives, 0

    def submit(self, work, *arguments):
        future = Future()
        if self.ran < self.lives:
            future.set_result(work(*arguments))
        elif self.ran == self.lives:
            threading.Timer(0.3, future.set_exception, [KeyboardInterrupt()]).start()
        self.ran += 1
        return future


def sweep(vary=VARY, executor=None, **options):
    return cbm.sweep(cases.problem("ig-limit-dips"), vary, executor or Counting(), interval=0.5, **options)


@pytest.fixture(scope="module")
def serial():
    return list(sweep())


def test_a_sweep_maps_where_the_theorem_holds(serial):
    assert [row["structure"] == "monotone control limit" for row in serial] == [True, False] * 3
    assert serial[3]["cost"] == pytest.approx(cases.PLANS["ig-limit-dips"]["cost"], rel=1e-4)
    assert serial[3]["limits"][:8] == pytest.approx(cases.PLANS["ig-limit-dips"]["first_limits"], abs=0.02)
    assert (serial[3]["best_rule"], serial[3]["saving"] < 0) == ("replacement age", True)


def test_one_at_a_time_keeps_the_other_keys_as_they_are(serial):
    rows = list(sweep(one_at_a_time=True))
    assert rows == [serial[index] for index in (1, 3, 5, 2, 3)]


def test_a_failing_point_is_a_row_with_its_reason():
    table = sweep({"failure": [10, -1]})
    assert table["cost"][1] is None
    assert "must be above the start level" in table["reason"][1]
    assert "Row 2" in str(table)


def test_a_misspelt_key_is_refused_at_once():
    with pytest.raises(ValueError, match=r"Did you mean 'costs\.corrective'"):
        sweep({"costs.corective": [1]})


def test_a_killed_run_resumes_and_ends_the_same(serial, tmp_path):
    rows = tmp_path / "rows"
    with pytest.raises(KeyboardInterrupt):
        sweep(executor=Counting(lives=4), checkpoint=rows)
    rows.write_bytes(rows.read_bytes()[:-20])
    resumed = Counting()
    assert list(sweep(executor=resumed, checkpoint=rows)) == serial
    assert resumed.ran == 3
    with pytest.raises(ValueError, match="does not hold rows of this study"):
        sweep(checkpoint=rows, tol=1e-3)


def test_the_default_pool_gives_the_serial_rows(serial):
    assert list(cbm.sweep(cases.problem("ig-limit-dips"), VARY, interval=0.5)) == serial


def test_workers_learn_a_process_of_ones_own():
    @dataclass(frozen=True)
    class Own(cbm.WearProcess):
        shape: float
        kind = "own-gamma"

        def increment_cdf(self, rise, span):
            return special.gammainc(self.shape * span, 2 * rise)

    rows = cbm.sweep(cbm.Problem(Own(1), 10, cases.costs()), {"process.shape": [2, 3, 4, 5, 6]}, interval=1)
    assert rows["cost"][0] == pytest.approx(cases.PLANS["failure-cap"]["uncapped_cost"], rel=1e-4)


def test_a_dask_cluster_that_loses_a_worker_gives_the_serial_rows():
    distributed = pytest.importorskip("distributed")
    import os
    import signal

    from mdpcbm.common import progress

    vary, killed = {"costs.corrective": list(range(40, 70))}, []
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster) as client:
        pids = client.run(os.getpid)

        def kill_a_busy_worker(task, done):
            busy = [worker for worker, tasks in client.processing().items() if tasks]
            if busy and not killed:
                os.kill(pids[busy[0]], signal.SIGKILL)
                killed.append(done)

        with progress.listening(kill_a_busy_worker):
            rows = list(sweep(vary, client.get_executor()))
    assert 0 < killed[0] < 1
    assert rows == list(sweep(vary))
