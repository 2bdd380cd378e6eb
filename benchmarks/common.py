"""Timing and reporting that all benchmarks share."""

import argparse
import contextlib
import importlib
import os
import platform
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax

DOCS = Path(__file__).parent.parent / "docs"


class Timing(NamedTuple):
    first: float  # seconds for the first call, with compilation
    best: float

    @property
    def compiling(self) -> float:
        """Noise can make a first call that compiles nothing the quickest."""
        return max(self.first - self.best, 0.0)


def time_calls(calls: Mapping[Any, Callable[[], Any]], rounds: int = 5) -> dict[Any, Timing]:
    """The calls take turns, so that a noisy machine slows them all alike."""
    seconds: dict[Any, list[float]] = {name: [] for name in calls}
    for _ in range(rounds + 1):
        for name, call in calls.items():
            start = time.perf_counter()
            jax.block_until_ready(call())
            seconds[name].append(time.perf_counter() - start)
    return {name: Timing(times[0], min(times[1:])) for name, times in seconds.items()}


@contextlib.contextmanager
def float64(enabled: bool = True) -> Iterator[None]:
    """`jax.enable_x64`, which jax 0.7.2 lacks."""
    before = jax.config.read("jax_enable_x64")
    jax.config.update("jax_enable_x64", enabled)
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", before)


def argument_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a small run that shows only that the code works")
    parser.add_argument(
        "--docs", type=Path, nargs="?", const=DOCS, help="write the results into docs/, or a copy of it"
    )
    return parser


def parse_arguments(description: str | None, **flags: str) -> argparse.Namespace:
    """`flags` are further switches, each with its help."""
    parser = argument_parser(description)
    for name, text in flags.items():
        parser.add_argument(f"--{name}", action="store_true", help=text)
    return parser.parse_args()


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    cpu = next((line.split(":")[1].strip() for line in lines if line.startswith("model name")), platform.machine())
    device = jax.devices()[0]
    where = f"{os.cpu_count()} cores of an {cpu} CPU" if device.platform == "cpu" else device.device_kind
    return f"{where}, jax {jax.__version__}"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def rounded(value: float, digits: int) -> str:
    """To so many significant digits, without an exponent for large numbers."""
    return f"{float(f'{value:.{digits}g}'):g}"


def duration(seconds: float) -> str:
    """The difference of two timings may be negative, and then says nothing."""
    if seconds < 0:
        return "lost in the noise"
    for unit, name in ((1, "s"), (1e-3, "ms"), (1e-6, "µs")):
        if seconds >= unit:
            return f"{rounded(seconds / unit, 3)} {name}"
    return f"{rounded(seconds * 1e9, 3)} ns"


def show(name: str, text: str, timed: bool = False) -> str:
    """Print a result, and give it as it was printed."""
    if timed:
        text += f"\n\nMeasured on {hardware()}."
    print(f"\n{name}\n\n{text}", flush=True)
    return text


def report(docs: Path | None, page: str, name: str, text: str, timed: bool = False) -> None:
    """Print a result, and put it between the page's markers `<!-- name -->` and `<!-- /name -->`."""
    text = show(name, text, timed)
    if docs is None:
        return
    opening, closing = f"<!-- {name} -->", f"<!-- /{name} -->"
    before, found, rest = (docs / page).read_text(encoding="utf-8").partition(opening)
    if not found or closing not in rest:
        raise ValueError(f"{docs / page} has no {opening} ... {closing} to write into")
    (docs / page).write_text(f"{before}{opening}\n{text}\n{rest[rest.index(closing) :]}", encoding="utf-8")


def optional(module: str) -> Any:
    """A peer's module, or None after a message."""
    try:
        return importlib.import_module(module)
    except ImportError:
        print(f'{module} is not installed and is skipped: run pip install ".[peers]" in the repository')
        return None


def new_figure(columns: int, rows: int = 1, **options: Any) -> tuple[Any, Any]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(3.6 * columns, 3.3 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def save_figure(docs: Path | None, name: str, figure: Any) -> None:
    if docs is not None:
        (docs / "figures").mkdir(exist_ok=True)
        figure.savefig(docs / "figures" / f"{name}.png", dpi=90)
