"""The estimator against QUBE, an independent implementation."""

from pathlib import Path

import pytest

from qmlinfer import QMLWarning


def test_all_six_spectra_match_qube(monkeypatch):
    pytest.importorskip("qube", reason="needs the peer: install qmlinfer[bench]")
    monkeypatch.syspath_prepend(Path(__file__).parents[1])
    from benchmarks.peer import qube_job
    from benchmarks.problem import differences, make_problem

    problem = make_problem("TQU", 4, 8)
    ours, theirs = problem.solve(), qube_job(problem)()
    assert {name for name, _ in ours[2]} == {"TT", "EE", "BB", "TE", "TB", "EB"}
    assert max(differences(ours, theirs)) < 1e-8

    # The comparison can fail: it sees the sign convention of U.
    flipped = problem._replace(maps=problem.maps * [[1], [1], [-1]])
    with pytest.warns(QMLWarning, match="more variance"):
        assert differences(flipped.solve(), theirs)[0] > 1
