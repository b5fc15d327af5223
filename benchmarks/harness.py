"""Runs simulations and timings, and writes the tables that the docs include."""

import argparse
import re
import sys
import time
import tracemalloc
import warnings
from contextlib import redirect_stdout
from importlib import import_module
from io import StringIO
from zlib import crc32

import numpy as np
from joblib import Parallel, delayed

from sklearn_gof import clear_kernel_cache

from .stale import TABLES, record

#: With ``--quick``, a study takes this share of its replications, and its table is only printed.
QUICK_SHARE = 0.15
options = argparse.Namespace(quick=False, first_outputs=None)


def replications(count):
    """The number of replications to run, of a study that has this many in full."""
    return max(10, round(count * QUICK_SHARE)) if options.quick else count


def simulate(replicate, n_replications, *args):
    """``replicate(seed, *args)`` for many seeds, as an array, on joblib's active back end.

    The seeds follow from the function's name and arguments, so nobody chooses them.
    """
    first = crc32(repr((replicate.__name__, args)).encode()) // 4
    if options.first_outputs is not None:
        options.first_outputs += (values := _run(replicate, [first], args))
        return np.array(values * n_replications, dtype=float)
    chunks = np.array_split(first + np.arange(n_replications), min(n_replications, 10))
    parts = Parallel(n_jobs=-1)(delayed(_run)(replicate, seeds, args) for seeds in chunks)
    return np.array([value for part in parts for value in part], dtype=float)


def first_outputs(study):
    """Run a study with one replication in each cell, and give those in place of its table."""
    options.first_outputs = outputs = []
    try:
        with redirect_stdout(StringIO()):
            study()
    finally:
        options.first_outputs = None
    return [np.array(each, dtype=float) for each in outputs]


def shown_tables():
    """The names of those that the manual includes. Other studies only print theirs."""
    pages = "".join(page.read_text("utf-8") for page in TABLES.parent.glob("**/*.md"))
    return re.findall(r"\{include\} (?:\.\./)?tables/(\w+)\.md", pages)


def _run(replicate, seeds, args):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the designs include small and separated samples
        return [replicate(int(seed), *args) for seed in seeds]


def warned(function, words):
    """Call the function, and say whether it gave a warning with these words."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        function()
    return any(words in str(warning.message) for warning in caught)


def rejections(pvalues, alpha=0.05):
    return np.mean(np.asarray(pvalues) <= alpha, axis=0)


def beside(ours, printed, n_ours, n_printed=1000):
    """A rate and its printed value, in bold if three standard errors of the difference apart."""
    pooled = (ours * n_ours + printed * n_printed) / (n_ours + n_printed)
    error = np.sqrt(pooled * (1 - pooled) * (1 / n_ours + 1 / n_printed))
    return marked(f"{ours:.3f} ({printed:.3f})", abs(ours - printed) <= 3 * error)


def marked(text, met):
    return text if met else f"**{text}**"


def within(rate, low, high):
    return marked(f"{rate:.3f}", low <= rate <= high)


def write_table(name, header, rows, caption):
    """Print each row as it comes, then save the table and its digests."""
    lines = [caption, "", "| " + " | ".join(header) + " |", "|" + "---|" * len(header)]
    print(f"\n{name}", *lines, sep="\n", flush=True)
    for row in rows:
        lines.append("| " + " | ".join(map(str, row)) + " |")
        print(lines[-1], flush=True)
    if not options.quick and options.first_outputs is None and name in shown_tables():
        module = sys.modules["__main__"].__spec__.name
        made = f"Made by `python -m {module} {name}`."
        (TABLES / f"{name}.md").write_text("\n".join([*lines, "", made, ""]), "utf-8")
        record(module.rpartition(".")[2], name)


def main(*tables):
    """Make the tables named on the command line, or all of them."""
    by_name = {table.__name__: table for table in tables}
    parser = argparse.ArgumentParser()
    parser.add_argument("tables", nargs="*", help=f"any of: {', '.join(by_name)}")
    parser.add_argument("--quick", action="store_true", help="fewer replications; saves nothing")
    for name in parser.parse_args(namespace=options).tables or by_name:
        # Workers cannot unpickle all that ``__main__`` holds, so the study is imported by name.
        getattr(import_module(sys.modules["__main__"].__spec__.name), name)()


def seconds(*functions, repeat=3):
    """The best time of each. They take turns, so a change in the machine's speed hits all alike."""
    best = [np.inf] * len(functions)
    for _ in range(repeat):
        for i, function in enumerate(functions):
            clear_kernel_cache()
            start = time.perf_counter()
            function()
            best[i] = min(best[i], time.perf_counter() - start)
    return best


def peak_megabytes(function):
    """The most memory that Python and NumPy hold during the call, beyond what they held before."""
    clear_kernel_cache()
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6
