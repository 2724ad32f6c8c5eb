"""pipecalib beside its peers, on the same generated inputs in one process. Run with `make bench`.

Each pair's answers must agree. A time is the least of a few runs, taken in turn with the peer's.
"""

import argparse
import compileall
import re
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import lmfit
import numpy as np
import pandas as pd
from fluids import vectorized

import calib
from calib import laws
from calib.data.catalogue import get_card, load_dataset
from calib.fitting.model.batch import Batch
from calib.fitting.model.build import build_model
from calib.fitting.settings import ModelSettings
from calib.inference.solver import refit, solve

RIG = {"diameter": 0.2, "length": 850.0, "viscosity": 1.3e-6}
Work = Callable[[], Any]


@dataclass(frozen=True)
class Pair:
    """`target` is the least ratio of the peer's time to ours. `sized` makes our work at a scale.

    `like_theirs` is our work by the peer's own method, where that is what must `agree`.
    """

    work: str
    peer: str
    target: float
    ours: Work
    theirs: Work
    agree: float | None = None
    sized: Callable[[int], Work] | None = None
    runs: int = 5
    like_theirs: Work | None = None


def timed(work: Work) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def points(scale: int) -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(0)
    return 10 ** random.uniform(3.6, 8, scale * 10**6), 10 ** random.uniform(
        -6, -1.3, scale * 10**6
    )


def law_pairs() -> Iterator[Pair]:
    from fluids import numba_vectorized

    def ours(law: Callable[..., Any], *rest: float) -> Callable[[int], Work]:
        def sized(scale: int) -> Work:
            given = points(scale)
            return lambda: law(*given, *rest)

        return sized

    at, colebrook = points(1), ours(laws.colebrook)
    work = "Colebrook, 1e6 points"
    yield Pair(
        work,
        "`fluids.vectorized.Clamond`",
        40,
        colebrook(1),
        lambda: vectorized.Clamond(*at),
        1e-12,
        colebrook,
        3,
    )
    yield Pair(
        work,
        "`fluids.numba_vectorized.Clamond`, warm",
        1.5,
        colebrook(1),
        lambda: numba_vectorized.Clamond(*at, False),
        1e-12,
        None,
        15,
    )
    for name, sized in (
        ("Tepaks", ours(laws.tepaks, 5.1, 0.71)),
        ("Mikhailov", ours(laws.mikhailov, 1.0)),
    ):
        yield Pair(
            f"{name}, 1e6 points", "our Colebrook", 1 / 4, sized(1), colebrook(1), None, sized, 15
        )


def readings(pipes: int, rows: int) -> pd.DataFrame:
    random = np.random.default_rng(1)
    flow = random.uniform(0.011, 0.072, (pipes, rows))
    speed, roughness = flow / (np.pi * 0.01), 10 ** random.uniform(-3.3, -2, (pipes, 1))
    friction = laws.colebrook(speed * 0.2 / 1.3e-6, roughness) * random.lognormal(
        0, 0.015, flow.shape
    )
    loss = friction * 4250 * speed**2 / (2 * 9.80665)
    table = pd.DataFrame({"Flow (m3/s)": flow.ravel(), "Head loss (m)": loss.ravel()})
    return (
        table.assign(Pipe=np.repeat([f"P{j}" for j in range(pipes)], rows)) if pipes > 1 else table
    )


def by_lmfit(
    flow: np.ndarray, loss: np.ndarray, with_offset: bool = False, law: Any = vectorized.Clamond
) -> float:
    speed = flow / (np.pi * 0.01)
    reynolds, per_friction = speed * 0.2 / 1.3e-6, 4250 * speed**2 / (2 * 9.80665)
    start, measured = lmfit.create_params(mm={"value": 0.5, "min": 0}), np.log(loss)
    if with_offset:
        start.add("offset", 0.01)

    def residuals(values: lmfit.Parameters) -> np.ndarray:
        head = law(reynolds, values["mm"].value / 200) * per_friction
        return measured - np.log(head + values["offset"].value if with_offset else head)

    return float(lmfit.minimize(residuals, start).params["mm"].value / 1000)


def mikhailov_by_lmfit(flow: np.ndarray, loss: np.ndarray) -> float:
    speed = flow / (np.pi * 0.01)
    reynolds, measured = speed * 0.2 / 1.3e-6, np.log(loss * 2 * 9.80665 / (4250 * speed**2))
    start = lmfit.create_params(
        mm={"value": 0.5, "min": 0, "max": 90}, alpha={"value": 0.5, "min": 0, "max": 10}
    )

    def residuals(values: lmfit.Parameters) -> np.ndarray:
        return measured - np.log(
            laws.mikhailov(reynolds, values["mm"].value / 200, values["alpha"].value)
        )

    return float(lmfit.minimize(residuals, start).params["mm"].value / 1000)


def fit_pairs() -> Iterator[Pair]:
    def one(scale: int, **keywords: Any) -> Work:
        table = readings(1, scale * 10**5)
        return lambda: calib.fit(table, **RIG, **keywords).parameters["k_e"].value

    def fleet(scale: int, **keywords: Any) -> Work:
        table = readings(scale * 10**4, 20)
        return lambda: (
            calib.fit_by(table, "Pipe", **RIG, **keywords)
            .to_frame()["k_e"]
            .to_numpy(float, na_value=np.nan)
        )

    log = readings(1, 10**5).to_numpy().T
    yield Pair(
        "One roughness with its interval, 1e5 rows",
        "lmfit over `fluids.vectorized`, estimate only",
        10,
        one(1),
        lambda: by_lmfit(*log),
        agree=1e-5,
        sized=one,
        like_theirs=one(1, plain=True),
    )
    yield Pair(
        "The same",
        "lmfit over our own Colebrook, estimate only",
        1 / 2,
        one(1),
        lambda: by_lmfit(*log, law=laws.colebrook),
        agree=1e-5,
        like_theirs=one(1, plain=True),
    )
    yield from resample_pair()
    stacked = readings(10**4, 20).iloc[:, :2].to_numpy().reshape(-1, 20, 2)
    yield Pair(
        "10,000 pipes of 20 rows, `fit_by`",
        "a loop of lmfit over `fluids.vectorized`",
        10,
        fleet(1),
        lambda: [by_lmfit(*pipe.T) for pipe in stacked],
        agree=1e-4,
        sized=fleet,
        runs=2,
        like_theirs=fleet(1, plain=True),
    )
    yield Pair(
        "The same",
        "a loop of lmfit over our own Colebrook",
        10,
        fleet(1),
        lambda: [by_lmfit(*pipe.T, law=laws.colebrook) for pipe in stacked],
        runs=2,
    )
    yield Pair(
        "The same with `--free head_offset`",
        "the loop over `fluids.vectorized`, with an offset",
        5,
        fleet(1, free="head_offset"),
        lambda: [by_lmfit(*pipe.T, with_offset=True) for pipe in stacked],
        agree=1e-3,
        runs=2,
        like_theirs=fleet(1, free="head_offset", plain=True),
    )
    yield Pair(
        "The same by Mikhailov's law, k_e and α",
        "a loop of lmfit over our law, which `fluids` lacks",
        5,
        fleet(1, law="mikhailov"),
        lambda: [mikhailov_by_lmfit(*pipe.T) for pipe in stacked],
        runs=2,
    )


def resample_pair() -> Iterator[Pair]:
    if not get_card("nikuradse").is_available:
        print("Skipped the bootstrap: run `calib datasets fetch nikuradse`.", file=sys.stderr)
        return
    data = load_dataset("nikuradse")
    model = build_model(laws.get_law("mikhailov"), Batch(data), ModelSettings())
    theta, reynolds, height = solve(model).theta[0], data["reynolds"], data["relative_k_r"]

    def resamples(scale: int) -> np.ndarray:
        errors = np.random.default_rng(2).choice(model.residuals(theta), (2000 * scale, len(data)))
        return model.predict(theta) + errors

    def ours(scale: int) -> Work:
        targets = resamples(scale)
        return lambda: refit(model, np.tile(theta, (len(targets), 1)), targets)[0]

    def theirs(target: np.ndarray) -> list[float]:
        def misses(values: lmfit.Parameters) -> np.ndarray:
            alpha, sigma = values["alpha"].value, values["sigma"].value
            return target - np.log(laws.mikhailov(reynolds, alpha * height, alpha, sigma))

        start = lmfit.create_params(
            alpha={"value": theta[0], "min": 0}, sigma={"value": theta[1], "min": 0}
        )
        return list(lmfit.minimize(misses, start).params.valuesdict().values())

    targets = resamples(1)
    yield Pair(
        "2,000 bootstrap refits of Mikhailov on Nikuradse",
        "a loop of lmfit over our law",
        10,
        ours(1),
        lambda: list(map(theirs, targets)),
        1e-4,
        ours,
        3,
    )


def import_pair() -> Pair:
    """In fresh interpreters, with the interpreter's own start left out."""
    compileall.compile_dir(Path(calib.__file__).parent, quiet=1)  # as pip does, and did for numpy

    def inside(code: str) -> Work:
        script = (
            f"import time; start = time.perf_counter(); {code}; print(time.perf_counter() - start)"
        )
        return lambda: float(subprocess.check_output([sys.executable, "-c", script]))

    ours = "from calib.predict import load; load('tepaks-1958/used-steel').head_loss(0.01, 0.1, 1)"
    return Pair(
        "`import calib.predict`, load, one prediction",
        "`import numpy`",
        1 / 1.5,
        inside(ours),
        inside("import numpy"),
        runs=21,
    )


def measure(pair: Pair) -> tuple[str, bool]:
    if pair.runs > 2:
        pair.ours(), pair.theirs()  # imports, compiles and caches
    runs = [(timed(pair.ours), timed(pair.theirs)) for _ in range(pair.runs)]
    own_clock = "import" in pair.work
    ours, theirs = (min(run[side][own_clock] for run in runs) for side in (0, 1))
    if pair.agree:
        answer = pair.like_theirs() if pair.like_theirs else runs[0][0][1]
        np.testing.assert_allclose(answer, runs[0][1][1], rtol=pair.agree, err_msg=pair.work)
    growth = ""
    if pair.sized:
        small, large = pair.sized(1), pair.sized(10)
        slower = min(timed(large)[0] for _ in range(2)) / ours
        growth = f"{slower:.0f}×, {peak(large) / peak(small):.0f}×"
    ratio, met = theirs / ours, theirs / ours >= pair.target
    result = f"{ratio:.3g}× as fast" if pair.target > 1 else f"{1 / ratio:.2f}× its time"
    cells = pair.work, pair.peer, f"{1000 * ours:,.0f} ms", f"{1000 * theirs:,.0f} ms", result
    return f"| {' | '.join(cells)}{'' if met else ', **too slow**'} | {growth} |", met


def peak(work: Work) -> int:
    tracemalloc.start()
    work()
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return most


def heavy_imports() -> list[str]:
    found = []
    for arguments in (
        ["--help"],
        ["predict", "snip/glass", "--diameter", "1 m", "--flow", "1 m3/s"],
    ):
        command = [sys.executable, "-X", "importtime", "-m", "calib", *arguments]
        log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
        found += re.findall(r"\| +(lmfit|pandas|matplotlib)$", log, re.MULTILINE)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--into", type=Path, help="a page whose table is replaced")
    into, missed = parser.parse_args().into, False
    lines = [
        "| Work | Peer | Ours | Peer's | Result | At ten times the size: time, memory |",
        "|---|---|--:|--:|---|---|",
    ]
    print(*lines, sep="\n")
    for pairs in (law_pairs(), fit_pairs(), [import_pair()]):
        for line, met in map(measure, pairs):
            print(line, flush=True)
            lines.append(line)
            missed |= not met
    heavy = heavy_imports()
    loaded = (
        f"{', '.join(heavy)} imported" if heavy else "lmfit, pandas and matplotlib are not imported"
    )
    lines.append(f"| `calib --help`, `calib predict` | | | | {loaded} | |")
    print(lines[-1])
    if into:
        text = into.read_text(encoding="utf-8")
        into.write_text(
            re.sub(
                r"(?m)^\| Work \| Peer .*\n(\|.*\n)+",
                lambda _: "\n".join([*lines, ""]),
                text,
                count=1,
            ),
            encoding="utf-8",
        )
    sys.exit("A target is missed." if missed or heavy else 0)


if __name__ == "__main__":
    main()
