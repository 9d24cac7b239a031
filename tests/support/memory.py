"""What a loop holds on to, for the tests that it does not grow."""

import gc
import sys
import tracemalloc


def held():
    """Return the traced bytes that are in use.

    The interpreter's cache of attribute names is emptied first. Calls into kernels fill it at
    random, with up to 4,096 strings.
    """
    (getattr(sys, "_clear_internal_caches", None) or sys._clear_type_cache)()
    gc.collect()
    return tracemalloc.get_traced_memory()[0]


def growth(step, count):
    """Return the bytes a step that `count` calls of ``step(k)`` add, after as many to settle."""
    tracemalloc.start()
    try:
        sizes = []
        for _ in range(2):
            for k in range(count):
                step(k)
            sizes.append(held())
    finally:
        tracemalloc.stop()
    return (sizes[1] - sizes[0]) / count
