import pytest

from onboard.setup.findings import Verdict
from onboard.setup.speed_check import Load, judge_load, measure_load
from onboard.slam.settings import PRESETS


def test_both_threads_are_timed_at_an_odd_resolution():
    assert min(measure_load(PRESETS["default"], (322, 243), 8.0, lambda share: None)) > 0


@pytest.mark.parametrize(
    ("load", "cores", "verdict"),
    [((0.3, 0.5), 4, Verdict.PASS), ((0.3, 0.9), 4, Verdict.WARN), ((0.3, 0.5), 2, Verdict.WARN)],
)
def test_a_computer_is_too_slow_for_one_thread_or_for_all(monkeypatch, load, cores, verdict):
    monkeypatch.setattr("os.cpu_count", lambda: cores)
    finding = judge_load(Load(*load), (728, 544), 20.0)
    assert finding.verdict is verdict and ("not keep up with 728x544" in finding.detail) == bool(finding.fix)
