"""A forked process lacks XLA's threads, and would wait for them for ever. It gets an error instead."""

import os
from typing import Any

import jax

_LOWERING = "/jax/core/compile/jaxpr_to_mlir_module_duration"
_compilers: set[int] = set()  # the processes that have compiled, this one's ancestors included


def guard_forks() -> None:
    if hasattr(os, "register_at_fork"):
        jax.monitoring.register_scalar_listener(_check)
        os.register_at_fork(after_in_child=_forget_compiled)


def _forget_compiled() -> None:
    """So that every use of JAX comes to `_check`."""
    if _compilers:
        jax.clear_caches()


def _check(event: str, value: float, **details: Any) -> None:
    if event != _LOWERING:
        return
    if _compilers - {os.getpid()}:
        raise RuntimeError(
            "This process was forked from one that had used JAX, so JAX could hang in it. Make the pool with "
            "multiprocessing.get_context('spawn'). Runs of many draws use all the cores without a pool."
        )
    _compilers.add(os.getpid())
