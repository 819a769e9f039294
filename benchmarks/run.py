"""Time astro_sutr beside stcal's fitters on the same simulated data.

    python benchmarks/run.py [SECTION ...]

Needs stcal (the ``benchmark`` extra), Linux for the memory figures, 12 GB of memory
and 4 GB in the temporary folder. Rivals are timed in turn, and the best of several
rounds counts, so that a busy machine slows them alike.
"""

import argparse
import os
import platform
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
import peers
from astropy import log
from astropy.io import fits

import astro_sutr as sutr
from astro_sutr import simulate

RATE = u.electron / u.s


def race(rounds: int, **calls: Callable[[], Any]) -> dict[str, float]:
    """Return each call's best time in seconds."""
    best = dict.fromkeys(calls, np.inf)
    for _ in range(rounds):
        for name, call in calls.items():
            start = time.perf_counter()
            result = call()
            best[name] = min(best[name], time.perf_counter() - start)
            del result
    return best


def on(threads: int, step: Callable[..., Any], *args: Any) -> Callable[[], Any]:
    """Return a call of ``step`` on so many threads."""

    def call() -> Any:
        with sutr.conf.set_temp("threads", threads):
            return step(*args)

    return call


def show(label: str, value: str, note: str = "") -> None:
    """Print one line of results."""
    print(f"  {label:<46}{value:>10}   {note}".rstrip(), flush=True)


@cache
def cloudy() -> simulate.Exposure:
    """Return the 300-fiber chip that most sections use."""
    exposure = simulate.fiber_exposure(seed=1)
    sutr.ramp_process(exposure.cube, exposure.traces)  # Compile before anything is timed.
    return exposure


def speed() -> None:
    """Speed on 2048 x 2048 x 33."""
    scene = cloudy()
    steady = simulate.fiber_exposure(
        cloud=0, scatter=0, sky_drift=0, cosmic_rays=0, saturation=None, seed=1
    ).cube
    plain = sutr.RampCube(
        scene.cube.data, unit="electron", times=steady.times, read_noise=steady.read_noise
    )
    fit, process = (sutr.fit_ramp, plain, scene.b[0]), (sutr.ramp_process, scene.cube, scene.traces)
    ours = {
        "fit 1": on(1, *fit),
        "fit 2": on(2, *fit),
        "process 1": on(1, *process),
        "process 2": on(2, *process),
        "objects": lambda: on(2, *process)().spectra,
        "pass": steady.data.max,
    }
    best: dict[str, float] = {}
    reference = sutr.fit_ramp(steady)
    agreement = {}
    for number in range(3):
        times = race(3, **ours)
        for name, peer in peers.FITTERS.items():
            if number == 0 or "casertano" in name:
                times[name], rates = peer(steady)
                agreement[name] = (rates - reference.data) / reference.uncertainty.array
        best = {name: min(value, best.get(name, np.inf)) for name, value in (best | times).items()}

    show("one pass over the cube's memory", f"{best['pass']:.3f} s")
    for name, pulls in agreement.items():
        mean, width = np.nanmean(pulls), np.nanstd(pulls)
        show(name, f"{best[name]:.2f} s", f"differs from ours by {mean:+.3f} +- {width:.3f} sigma")
        if not (abs(mean) < 0.1 and width < 0.5):
            raise SystemExit(f"{name} and fit_ramp disagree on steady light.")
    plain_peer, with_jumps = best["fit_ramps_casertano"], best["fit_ramps_casertano with jumps"]
    for label, key, rival in (
        ("fit_ramp with b, 1 thread", "fit 1", plain_peer),
        ("fit_ramp with b, 2 threads", "fit 2", plain_peer),
        ("ramp_process, 1 thread", "process 1", with_jumps),
        ("ramp_process, 2 threads", "process 2", with_jumps),
        ("ramp_process, 2 threads, and specutils objects", "objects", with_jumps),
    ):
        jumps = " with jumps" * (rival == with_jumps)
        show(label, f"{best[key]:.3f} s", f"{rival / best[key]:.1f} x casertano{jumps}")
    for name, key in (("fit_ramp", "fit"), ("ramp_process", "process")):
        show(f"{name}, 2 threads over 1", f"{best[f'{key} 1'] / best[f'{key} 2']:.2f} x")


def pixels() -> None:
    """fit_bvector against the number of pixels, 1 thread."""
    rng, last = np.random.default_rng(1), None
    b = rng.uniform(0.5, 1, 32)
    for count in (100, 1000, 10_000, 100_000):
        flux = rng.uniform(800, 1200, count) * RATE
        cube = simulate.ramp(flux, b, read_noise=19 * u.electron, read_time=1 * u.s, seed=rng)
        best = race(max(10, 20_000 // count), fit=on(1, sutr.fit_bvector, cube))["fit"]
        show(
            f"{count:,} pixels",
            f"{1e3 * best:.2f} ms",
            f"{best / last:.1f} x the last" if last else "",
        )
        last = best


def command(*arguments: Any, cache: str | None = None) -> tuple[float, float]:
    """Run astro-sutr in a new process; return its seconds and peak resident gigabytes."""
    script = (
        "import atexit, sys; from astro_sutr.cli import main; "
        "atexit.register(lambda: print(open('/proc/self/status').read())); sys.exit(main())"
    )
    environment = os.environ | ({"NUMBA_CACHE_DIR": cache} if cache else {})
    start = time.perf_counter()
    line = [sys.executable, "-c", script, *map(str, arguments)]
    output = subprocess.run(
        line, stdout=subprocess.PIPE, text=True, check=True, env=environment
    ).stdout
    peak = int(re.findall(r"VmHWM:\s*(\d+)", output)[0]) * 1024 / 1e9
    return time.perf_counter() - start, peak


def reads() -> None:
    """Long ramps: time against reads, and peak memory."""
    short, long = cloudy(), simulate.fiber_exposure(reads=330, brightness=(3, 300), seed=1)
    best = race(
        3,
        **{
            name: on(2, sutr.ramp_process, one.cube, one.traces)
            for name, one in (("33", short), ("330", long))
        },
    )
    show("ramp_process, 33 reads, 2 threads", f"{best['33']:.2f} s")
    show(
        "ramp_process, 330 reads, 2 threads",
        f"{best['330']:.2f} s",
        f"{best['330'] / best['33']:.1f} x",
    )
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        header = fits.Header({"READTIME": 10.647, "GAIN": 1.0, "RDNOISE": 19.0, "SATURATE": 36_000})
        counts = np.array([(read + 1000.5).astype(np.uint16) for read in long.cube.data[:300]])
        fits.writeto(folder / "long.fits", counts, header)
        long.traces.write(folder / "traces.asdf")
        del long, counts
        for label, extra in (("", []), (", 300 fibers", ["--traces", folder / "traces.asdf"])):
            seconds, peak = command(
                "reduce", folder / "long.fits", "-o", folder, "--overwrite", *extra
            )
            show(f"reduce, 300-read FITS cube{label}", f"{seconds:.1f} s", f"peak {peak:.2f} GB")


def apz() -> None:
    """From a 47-read .apz to its archive, 2 threads."""
    cloudy()
    scene = simulate.fiber_exposure(reads=47, brightness=(3, 2000), seed=1)
    with tempfile.TemporaryDirectory() as name:
        raw, traces = Path(name) / "apR-c-00000001.apz", Path(name) / "traces.asdf"
        simulate.write_apz(scene.cube, raw, seed=1)
        scene.traces.write(traces)
        cube = sutr.RampCube.read(raw)
        result = sutr.ramp_process(cube, scene.traces)
        stages = {
            "read, decompress and hash, 1 thread": on(1, sutr.RampCube.read, raw),
            "read, decompress and hash": on(2, sutr.RampCube.read, raw),
            "ramp_process, with reference pixels": on(2, sutr.ramp_process, cube, scene.traces),
            "write the archive": partial(result.write, Path(name) / "result.asdf", overwrite=True),
        }
        for label, seconds in race(3, **stages).items():
            show(label, f"{seconds:.2f} s")
        seconds, peak = command("reduce", raw, "--traces", traces, "-o", name, "--threads", 2)
        show("reduce, from start to exit", f"{seconds:.1f} s", f"peak {peak:.2f} GB")


def start() -> None:
    """Start-up."""
    show("astro-sutr --help", f"{min(command('--help')[0] for _ in range(3)):.2f} s")
    with tempfile.TemporaryDirectory() as folder:
        for label in ("first demo, with compilation", "second demo"):
            seconds, _ = command("demo", "-o", folder, "--overwrite", cache=folder)
            show(label, f"{seconds:.1f} s")


def vectors() -> None:
    """Vector instructions in the inner loops."""
    script = Path(__file__).with_name("vectors.py")
    with tempfile.TemporaryDirectory() as folder:  # numba shows only what it compiles afresh.
        subprocess.run(
            [sys.executable, script], check=True, env=os.environ | {"NUMBA_CACHE_DIR": folder}
        )


def main() -> None:
    """Run the sections that the command line names, or all."""
    sections = {f.__name__: f for f in (speed, pixels, reads, apz, start, vectors)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=", ".join(sections))
    log.setLevel("WARNING")
    chosen = parser.parse_args().sections or sections
    machine = f"{platform.machine()}, {os.cpu_count()} cores"
    print(f"{machine}, Python {platform.python_version()}; simulated data")
    for name in chosen:
        print(sections[name].__doc__, flush=True)
        sections[name]()


if __name__ == "__main__":
    main()
