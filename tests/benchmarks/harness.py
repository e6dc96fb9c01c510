"""Paired timing: us and a peer take turns in one run, and must give the same answer."""

import os
import resource
import time
from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import dataclass

import jax
import numpy as np
from threadpoolctl import threadpool_limits

ROUNDS = 5


@dataclass
class Peer:
    """Something to be compared with. `required` is the least ratio of its time to ours."""

    name: str
    run: Callable
    required: float | None = None
    rtol: float | list | None = 1e-6  # one for each answer, or None if it computes something else
    tune_threads: bool = True


@contextmanager
def compile_clock():
    """Yields a list that collects the seconds that JAX spends tracing, lowering and compiling."""
    spans, total = [], []

    def listen(event, start, end, **_):
        if event.startswith("/jax/core/compile/"):
            spans.append((start, end))

    jax.monitoring.register_event_time_span_listener(listen)
    try:
        yield total
    finally:
        jax.monitoring.unregister_event_time_span_listener(listen)
        covered = 0.0
        for start, end in sorted(spans):  # traces nest, so count each moment once
            total.append(max(0.0, end - max(start, covered)))
            covered = max(covered, end)


def timed(function):
    time.sleep(0.1)  # lets the previous runner's BLAS threads stop spinning
    start = time.perf_counter()
    value = jax.block_until_ready(function())
    return time.perf_counter() - start, value


def peak_gigabytes(who=resource.RUSAGE_SELF):
    return resource.getrusage(who).ru_maxrss * 1024 / 1e9


def best_threads(peer):
    if not peer.tune_threads:
        return None
    seconds = {}
    for threads in sorted({1, os.cpu_count()}):
        with threadpool_limits(threads):
            seconds[threads] = timed(peer.run)[0]
            if seconds[threads] < 5:  # a short run may have been spent warming up
                seconds[threads] = min(timed(peer.run)[0] for _ in range(2))
    return min(seconds, key=seconds.get)


def verdict(holds):
    """The text that `run.py` looks for."""
    return "ok" if holds else "MISSED"


def compare(title, ours, peers, rounds=ROUNDS, gigabytes=None):
    """Print our time, compile time and peak memory, and the median ratio to each peer."""
    with compile_clock() as compiling:
        _, answer = timed(ours)
    peak = peak_gigabytes()  # before any peer has run
    limit = "" if gigabytes is None else f" (limit {gigabytes}: {verdict(peak < gigabytes)})"
    print(f"{title}\n  compile {sum(compiling):.1f} s, peak {peak:.2f} GB{limit}", flush=True)
    for peer in peers:
        threads, pairs = best_threads(peer), []
        for _ in range(rounds):
            our_seconds, _ = timed(ours)
            with threadpool_limits(threads):
                peer_seconds, theirs = timed(peer.run)
            pairs.append((our_seconds, peer_seconds))
            if peer.rtol is not None:
                check_agreement(answer, theirs, peer.rtol)
        report(peer, threads, pairs)


def check_agreement(ours, theirs, rtols):
    leaves = jax.tree.leaves(ours)
    rtols = np.broadcast_to(rtols, len(leaves))
    for a, b, rtol in zip(leaves, jax.tree.leaves(theirs), rtols, strict=True):
        np.testing.assert_allclose(a, b, rtol=rtol, atol=rtol * np.abs(b).max())


def report(peer, threads, pairs):
    ratios = [theirs / ours for ours, theirs in pairs]
    ratio, (ours, theirs) = np.median(ratios), np.median(pairs, axis=0)
    setting = "" if threads is None else f" ({threads} BLAS threads)"
    goal = ""
    if peer.required is not None:
        goal = f", required {peer.required:.2f}: {verdict(ratio >= peer.required)}"
    print(
        f"  {peer.name}{setting}: {theirs:.3f} s against our {ours:.3f} s, ratio {ratio:.2f} "
        f"({min(ratios):.2f} to {max(ratios):.2f}){goal}",
        flush=True,
    )
