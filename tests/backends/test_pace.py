"""Going on with fewer threads on a busy machine. The times here are made up, not measured."""

import functools
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import maviseg
from maviseg import _cpu
from maviseg.backends import edge_filter

TIME_SLICE, FAR_AHEAD = 0.004, 1e12


def with_a_new_pace(test):
    """Each thread has its own."""

    @functools.wraps(test)
    def in_a_thread(*arguments, **fixtures):
        with ThreadPoolExecutor(1) as pool:
            pool.submit(test, *arguments, **fixtures).result()

    return in_a_thread


def teams_of_calls(calls, waiting, start=0.0, interval=0.01):
    """Calls of 10 ms on one thread. Those that use two wait this long for the second."""
    pace, teams = _cpu.own_pace(), []
    for call in range(calls):
        now = start + call * interval
        teams.append(team := pace.team(2, now))
        pace.record(team, 0.01 / team, waiting * (team - 1), now)
    return teams


def rest_for_long():
    for _ in range(4):
        _cpu.own_pace().record(2, 0, 1, FAR_AHEAD)


@with_a_new_pace
def test_waits_that_the_threads_make_up_for_change_nothing():
    assert teams_of_calls(500, waiting=0.002) == [2] * 500


@with_a_new_pace
def test_one_long_wait_costs_one_call():
    for second in range(3):
        teams_of_calls(1, waiting=0.05, start=second)
        assert teams_of_calls(40, waiting=0, start=second + 0.01) == [1] + [2] * 39


@pytest.mark.parametrize("interval", [0.01, 1 / 30])
@with_a_new_pace
def test_few_calls_on_a_busy_machine_try_the_whole_team(interval):
    teams = teams_of_calls(400, 2 * TIME_SLICE, interval=interval)
    assert teams.count(2) < 0.03 * 400 and 2 in teams[-52:]


@with_a_new_pace
def test_a_rest_halves_the_team_and_goes_stale():
    pace = _cpu.own_pace()
    pace.record(16, 0.001, 2 * TIME_SLICE, 0)
    assert (pace.team(16, 0.01), pace.team(4, 0.01)) == (8, 4)
    pace.record(8, 0.001, TIME_SLICE, 0.01)
    assert (pace.team(16, 0.02), pace.team(16, 3)) == (4, 16)


@with_a_new_pace
def test_a_team_that_joins_a_long_step_changes_no_bit():
    inputs = torch.randn(3000, 5), torch.randn(3000, 1024)
    expected = maviseg.refine(*inputs)
    rest_for_long()
    assert _cpu.paced_threads(2) == 1
    assert torch.equal(maviseg.refine(*inputs), expected)


@pytest.mark.skipif(not _cpu.shares_openmp_runtime(), reason="torch has no OpenMP here")
@pytest.mark.parametrize(("backend", "threads"), [("auto", 1), ("torch", 2)])
@with_a_new_pace
def test_torch_rests_too_but_only_around_the_kernels(backend, threads, set_threads, monkeypatch):
    seen, logit_planes = [], edge_filter.logit_planes

    def watching(*arguments):
        seen.append(torch.get_num_threads())
        return logit_planes(*arguments)

    monkeypatch.setattr(edge_filter, "logit_planes", watching)
    set_threads(2)
    rest_for_long()
    pixels = torch.zeros(8, 8, 3, dtype=torch.uint8)
    maviseg.upsample_labels(torch.randn(3, 4, 4), pixels, logits=True, backend=backend)
    assert seen == [threads] and torch.get_num_threads() == 2
