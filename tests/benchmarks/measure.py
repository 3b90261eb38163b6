"""Timing and memory."""

import multiprocessing
import resource
import sys
import time
from typing import NamedTuple


class Figure(NamedTuple):
    """A measured ratio and its limit, which is an upper one unless `at_least`."""

    name: str
    ratio: float
    limit: float
    detail: str
    at_least: bool = False

    @property
    def met(self):
        return self.ratio >= self.limit if self.at_least else self.ratio <= self.limit


def seconds(work, repeats=3):
    """The best of several runs."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def in_turns(*works, repeats):
    """The best time of each, taken in turns so that a busy spell slows them alike."""
    rounds = [[seconds(work, 1) for work in works] for _ in range(repeats)]
    return [min(times) for times in zip(*rounds, strict=True)]


def in_spells(*works):
    """`in_turns` with five runs at a time, since BLAS threads stay busy after their work."""
    rounds = [[seconds(work, 5) for work in works] for _ in range(3)]
    return [min(times) for times in zip(*rounds, strict=True)]


def time_ratio(name, ours, baseline, limit, at_least=False):
    ratio = baseline / ours if at_least else ours / baseline
    return Figure(name, ratio, limit, f"{ours:.3g} s against {baseline:.3g} s", at_least)


def _peak(work, arguments):
    work(*arguments)
    if sys.platform == "linux":  # ru_maxrss would include the parent's peak
        with open("/proc/self/status") as status:  # noqa: PTH123
            return next(int(line.split()[1]) * 1024 for line in status if "VmHWM" in line)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def peak_gigabytes(work, *arguments):
    """The peak resident memory of a new process that runs `work`, imports and inputs included."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_peak, (work, arguments)) / 1e9
