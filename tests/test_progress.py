"""Long calls show a bar where someone can see it, and nowhere else."""

import io
import pickle
import sys
import time

import brute
import numpy as np
import pytest

import qmlinfer
from qmlinfer import progress
from qmlinfer.progress import Bars, Log, Screen, Terminal, quiet, reporting

SPECTRA = brute.toy_spectra(11, 1)


class Stderr(io.StringIO):
    is_terminal = True

    def isatty(self):
        return self.is_terminal

    def wait_for(self, text):
        deadline = time.monotonic() + 30
        while text not in self.getvalue():
            assert time.monotonic() < deadline, self.getvalue()
            time.sleep(0.001)


@pytest.fixture
def terminal(monkeypatch):
    """A function that makes stderr a terminal, on which bars appear at once."""
    for screen in (Screen, Log):
        monkeypatch.setattr(screen, "delay", 0)
        monkeypatch.setattr(screen, "interval", 0.001)

    def attach():
        monkeypatch.setattr(sys, "stderr", Stderr())
        return sys.stderr

    return attach


def estimator(**options):
    mask = qmlinfer.galactic_cut(4, 20)
    beam = qmlinfer.gaussian_beam(1800, 11)
    obs = qmlinfer.Observation(np.zeros(192), noise=qmlinfer.WhiteNoise(20), mask=mask, beam=beam)
    obs = obs.with_maps(qmlinfer.simulate(obs, SPECTRA, lmax=11, rng=0))
    return qmlinfer.Estimator(obs, lmax=11, **options)


def test_a_bar_appears_during_one_slow_item_and_is_wiped_after_an_interruption(terminal):
    stderr = terminal()
    with pytest.raises(KeyboardInterrupt), reporting(None) as outer:
        outer("Rounds", 1, 2)
        with reporting(None) as inner:
            inner("Bands", 1, 4)
            stderr.wait_for("Rounds 1 of 2 | Bands [#####---------------] 1 of 4")
            raise KeyboardInterrupt
    assert stderr.getvalue().endswith(progress.WIPE + "\r")


def test_a_short_call_shows_nothing(terminal, monkeypatch):
    stderr = terminal()
    monkeypatch.setattr(Screen, "delay", 1e3)
    with reporting(None) as report:
        report("Bands", 1, 4)
        time.sleep(0.02)
    assert not stderr.getvalue()


def test_a_log_has_one_line_for_each_count(terminal):
    stderr = terminal()
    with reporting(Bars(Log())) as report:
        report("Bands", 1, 4)
        stderr.wait_for("\n")
        time.sleep(0.02)
    assert stderr.getvalue() == "Bands: 1 of 4\n"


def test_the_time_left_waits_for_two_items():
    step = progress._Step("Bands", began=0, skipped=1, done=2, total=6, counted=10)
    assert str(step) == "2 of 6"
    step.done = 3
    assert str(step) == "3 of 6; 0:00:15 left"


def default():
    with reporting(None) as report:
        return report


def test_pipes_and_later_ranks_are_quiet(terminal, monkeypatch):
    stderr = terminal()
    assert isinstance(default(), Bars)
    stderr.is_terminal = False
    assert default() is quiet
    terminal()
    monkeypatch.setenv("PMI_SIZE", "2")
    monkeypatch.setenv("PMI_RANK", "1")
    assert default() is quiet


def test_workers_are_quiet():
    def has_bars(_):
        sys.stderr = io.StringIO()
        sys.stderr.isatty = lambda: True
        with reporting(None) as report:
            return isinstance(report, Bars)

    with qmlinfer.executor(2) as pool:
        assert list(pool.map(has_bars, range(2))) == [False, False]
    assert pickle.loads(pickle.dumps(Bars(Terminal()))) is quiet


@pytest.mark.parametrize("engine", ["harmonic", "pixel", "iterative"])
def test_an_engine_reports_to_a_bar_or_a_callback_or_nothing(engine, terminal, monkeypatch):
    terminal()
    drawn = []
    monkeypatch.setattr(Bars, "__call__", lambda self, *call: drawn.append(call))
    options = {"engine": engine} | ({"accuracy": 0.5} if engine == "iterative" else {})
    called = []
    estimator(progress=lambda *call: called.append(call), **options).compress(SPECTRA)
    estimator(progress=False, **options).compress(SPECTRA)
    assert called and not drawn
    plain = pickle.loads(pickle.dumps(estimator(**options)))
    plain.compress(SPECTRA)
    assert drawn == called


def test_an_outer_call_decides_for_those_inside_it(terminal, monkeypatch):
    terminal()
    drawn = set()
    monkeypatch.setattr(Bars, "__call__", lambda self, label, *_: drawn.add(label))
    inner = estimator(engine="pixel")
    qmlinfer.monte_carlo_fisher(inner, SPECTRA, skies=10, seed=0, progress=False)
    assert not drawn
    qmlinfer.monte_carlo_fisher(inner, SPECTRA, skies=10, seed=0)
    assert drawn == {"Bands", "Simulated skies"}


def test_a_fit_reports_its_rounds():
    model = qmlinfer.Model(qmlinfer.SachsWolfe(), {"Q": qmlinfer.Uniform(1, 200), "n": 1})
    calls = []
    best = qmlinfer.fit(estimator(), model, progress=lambda _, *count: calls.append(count))
    rounds = best.iterations
    assert calls == [*((done, done + 1) for done in range(rounds)), (rounds, rounds)]
