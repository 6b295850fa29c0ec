"""Threads over the cores, BLAS's own threads, and what a fork does to both."""

import contextlib
import functools
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar, final

import jax
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
U = TypeVar("U")

_MOST_WORKERS = 8  # Beyond this the interpreter's lock leaves nothing to gain.
_thread_pools = functools.cache(ThreadpoolController)


@final
class _Process:
    """What all threads share."""

    lock = threading.Lock()
    used = forked = False


def is_jit_disabled() -> bool:
    return bool(getattr(jax.config, "jax_disable_jit", False))


def in_threads(function: Callable[[T], U], items: Iterable[T], warm: bool = False) -> Iterator[U]:
    """An ordered, lazy `map` over the cores. Unless `warm`, the first item compiles alone."""

    def call(item: T) -> U:
        with our_settings():  # They belong to the thread.
            return function(item)

    if is_jit_disabled():  # So does this one, and a debugger wants one thread.
        yield from map(call, items)
        return

    if isinstance(items, list | range) and len(items) == 1:
        yield call(next(iter(items)))
        return
    workers = min(os.cpu_count() or 1, _MOST_WORKERS)
    pending: deque[Future[U]] = deque()
    pool = ThreadPoolExecutor(workers)
    try:
        for position, item in enumerate(items):
            pending.append(pool.submit(call, item))
            if (position == 0 and not warm) or len(pending) > workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:  # Not waiting lets an interrupt through at once.
        pool.shutdown(wait=False, cancel_futures=True)


@contextlib.contextmanager
def usual_promotion() -> Iterator[None]:
    """Our code broadcasts and promotes as NumPy does, whatever the caller asks of their own."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@contextlib.contextmanager
def our_settings() -> Iterator[None]:
    """Double precision, and no mesh but that of `devices=`."""
    has_mesh = not jax.sharding.get_abstract_mesh().empty
    without_mesh: Any = jax.set_mesh(None) if has_mesh else contextlib.nullcontext()
    with jax.enable_x64(True), usual_promotion(), without_mesh:
        yield


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Our matrices are small, and BLAS's idle threads spin on the cores that XLA needs.

    The limit belongs to the process. So one call at a time sets it and lifts it again, and calls
    that begin meanwhile leave it alone.
    """
    _Process.used = True
    with contextlib.ExitStack() as stack:
        if _Process.lock.acquire(blocking=False):
            stack.callback(_Process.lock.release)
            stack.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
        yield


def refuse_if_forked() -> None:
    if _Process.forked:
        raise RuntimeError(
            "This process was forked after JAX had started its threads, so it would hang. Start "
            'workers with `multiprocessing.get_context("spawn")`, or use threads.'
        )


def _after_fork() -> None:
    # JAX has no public way to ask whether it has started, and asking must take no lock.
    started = getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None)
    _Process.forked = bool(started) or _Process.used


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
