"""Warms up, then works as users do, and prints the kernels that the warm-up did not prepare.

It is a program of its own, because other tests load kernels into theirs.
"""

import ast
import importlib
import inspect
import json
import pkgutil
import sys
import textwrap
from pathlib import Path

import shape_cohorts
from cohorts import write_cohort
from numba.core.dispatcher import Dispatcher

import atlasmith
from atlasmith.pipeline.warmup import warm_up


def every_kernel():
    found = pkgutil.walk_packages(atlasmith.__path__, "atlasmith.")
    modules = [importlib.import_module(m.name) for m in found if not m.name.endswith("__main__")]
    return {k for module in modules for k in vars(module).values() if isinstance(k, Dispatcher)}


def with_callees(kernels):
    """A kernel that comes from Numba's cache holds those that it calls, which then never load."""
    reached, waiting = set(), list(kernels)
    while waiting:
        if (kernel := waiting.pop()) not in reached:
            reached.add(kernel)
            tree = ast.parse(textwrap.dedent(inspect.getsource(kernel.py_func)))
            calls = (node.func for node in ast.walk(tree) if isinstance(node, ast.Call))
            called = (resolve(call, kernel.py_func.__globals__) for call in calls)
            waiting += [callee for callee in called if isinstance(callee, Dispatcher)]
    return reached


def resolve(node, names):
    if isinstance(node, ast.Attribute):
        return getattr(resolve(node.value, names), node.attr, None)
    return names.get(getattr(node, "id", None))


def work(home):
    cohorts = [write_cohort(home / f"{n}d", count=3, ndim=n, size=20) for n in (2, 3)]
    cohorts += [
        shape_cohorts.write_cohort(home / f"{kind}-{ndim}d", kind, ndim, count=3)
        for kind in ("segmentations", "points")
        for ndim in (2, 3)
    ]
    for number, cohort in enumerate(cohorts):
        with atlasmith.Study.create(home / f"study-{number}", cohort) as study:
            study.export(home / f"export-{number}", transforms=True)


kernels = every_kernel()
warm_up()
prepared = {kernel: set(kernel.signatures) for kernel in kernels}
reached = with_callees(kernel for kernel in kernels if prepared[kernel])
work(Path(sys.argv[1]))
report = {
    "kernels": len(kernels),
    "not reached": sorted(kernel.__name__ for kernel in kernels - reached),
    "other types": sorted(
        f"{kernel.__name__}{types}"
        for kernel in kernels
        for types in set(kernel.signatures) - prepared[kernel]
    ),
}
print(json.dumps(report))
