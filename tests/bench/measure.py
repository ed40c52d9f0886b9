"""Timing contestants in turn, so that drift in the machine falls on all alike."""

import random
import statistics
import subprocess
import time


def command(*argv, **options):
    quiet = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}

    def run():
        done = subprocess.run(argv, **{**quiet, **options})
        if done.returncode:
            raise RuntimeError(done.stderr.decode(errors="replace").strip()[-200:])

    return run


def race(contestants, rounds, calls=1, gap=0.0, discard=0, rest=0.0):
    """Milliseconds by name. Each round gives each contestant `calls` in a row, `gap` apart.

    The first `discard` of those do not count, and the machine gets `rest` between contestants.
    """
    rng, samples = random.Random(0), {name: [] for name in contestants}
    for _ in range(rounds):
        for name in rng.sample(list(contestants), len(contestants)):
            time.sleep(rest)
            for number in range(calls):
                if gap:
                    time.sleep(gap)
                began = time.perf_counter()
                contestants[name]()
                if number >= discard:
                    samples[name].append((time.perf_counter() - began) * 1000)
    return samples


def table(title, samples, *baselines):
    """Print a Markdown table with each median as a ratio of the baselines' medians."""
    baselines = [name for name in baselines if name in samples]
    medians = {name: statistics.median(values) for name, values in samples.items()}
    header = [title, "p50 ms", "p99 ms", "n", *(f"/ {name}" for name in baselines)]
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for name, values in samples.items():
        p99 = sorted(values)[min(len(values) - 1, int(len(values) * 0.99))]
        ratios = [f"{medians[name] / medians[base]:.2f}" for base in baselines]
        cells = [name, f"{medians[name]:.2f}", f"{p99:.2f}", str(len(values)), *ratios]
        print(f"| {' | '.join(cells)} |", flush=True)
