"""The subcommands: thin layers over the steps."""

import os
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from ..batch import reduce_files
from ..core.cube import RampCube
from ..core.detector import Detector
from ..core.image import RateImage
from ..core.reduction import Reduction
from ..core.traces import Traces
from ..io.archive.files import read_archive
from ..io.files import atomic, kind_of, naming, one_line, refuse_existing
from ..io.fits.containers import expand, open_files
from ..steps.calibrate import calibrate_detector
from ..steps.process import ramp_process
from ..steps.traces import find_traces
from ..support.exceptions import SutrError
from . import report
from .options import (
    existing,
    exposure_options,
    frame_options,
    output_folder,
    reading_options,
    save_figure,
)

PAGE = 11.7, 8.3  # inches


def _refuse_early(args: Namespace, *paths: Any) -> None:
    for path in paths:
        if os.path.lexists(path) and not args.overwrite:
            raise refuse_existing(path)


def demo(args: Namespace) -> None:
    """Run the demonstration."""
    from .demo import run

    run(output_folder(args, "astro_sutr_demo"), args.overwrite)


def simulate(args: Namespace) -> None:
    """Write a simulated exposure, its traces and its true rates."""
    from ..simulate import Flaws, fiber_exposure, fiber_flat

    path = Path(args.output)
    path = path / "simulated.fits" if path.is_dir() else path
    traces, truth, flat = (
        path.with_name(f"{path.stem}_{end}") for end in ("traces.asdf", "truth.fits", "flat.fits")
    )
    _refuse_early(args, path, traces, truth, *[flat] * args.flat)
    rng = np.random.default_rng(args.seed)
    exposure = fiber_exposure(
        args.fibers,
        args.columns,
        args.reads,
        cloud=args.cloud,
        dark=0,
        flaws=Flaws.realistic() if args.realistic else None,
        seed=rng,
    )
    files: dict[Path, Any] = {
        path: exposure.cube,
        traces: exposure.traces,
        truth: RateImage(exposure.rate),
    }
    if args.flat:
        files[flat] = fiber_flat(exposure, seed=rng).cube
    for name, item in files.items():
        item.write(name, overwrite=args.overwrite)
        print(f"Wrote {name}: {item!r}")


def reduce(args: Namespace) -> int:
    """Reduce files, and return 1 if any failed."""
    with exposure_options(args) as (reading, processing):
        fibers = args.traces
        if args.refine and fibers is not None:
            fibers = Traces.read(fibers, refine=True)
        summary = reduce_files(
            args.files,
            args.output,
            fibers,
            persistence=args.persistence,
            adapt=args.adapt,
            scattered=args.scattered,
            read_options=reading,
            client=args.scheduler,
            overwrite=args.overwrite,
            model=args.model,
            normalize=args.normalize,
            regions=existing("--regions", args.regions),
            **processing,
        )
    for row in summary:
        if row["status"] == "failed":
            report("error", row["message"])
            continue
        archive = Path(args.output) / row["archive"]
        print(
            f"{archive}: {row['status']}, {row['model']} model, "
            f"variability {row['variability']:.1%}, chi2 {row['chi2']:.2f} of expected"
        )
        if row["message"]:
            report("warning", f"{archive}: {row['message']}")
    return int(any(summary["status"] == "failed"))


def _flat_image(args: Namespace) -> RateImage:
    paths = expand(args.flat)
    with exposure_options(args) as (reading, processing):
        if kind_of(paths[0]) == "asdf":
            found = read_archive(paths[0], (Reduction, RateImage, RampCube))
            if not isinstance(found, RampCube):
                return getattr(found, "image", found)
        elif kind_of(paths[0]) is None and len(paths) == 1:
            reads = open_files(paths, args.instrument, args.integration).reads
            if len(reads) == 1:
                return RateImage(reads[0].hdu.array().reshape(reads[0].hdu.shape[-2:]))
        return ramp_process(RampCube.read(paths, **reading), **processing).image


def traces(args: Namespace) -> None:
    """Find and write the traces of a flat."""
    _refuse_early(args, args.output)
    expected = None if args.expected is None else Traces.read(args.expected)
    with naming(args.flat):
        found = find_traces(
            _flat_image(args), expected=expected, dispersion_axis=int(not args.vertical)
        )
    if args.sky:
        words = args.sky.replace(",", " ").split()
        if not all(word.isdecimal() and int(word) < len(found) for word in words):
            raise SutrError(
                f"--sky is {args.sky!r}; list fiber indices from 0 to {len(found) - 1}."
            )
        found = found.replace(sky=np.isin(np.arange(len(found)), [int(word) for word in words]))
    found.write(args.output, overwrite=args.overwrite)
    print(f"Wrote {args.output}: {found!r}")


def calibrate(args: Namespace) -> None:
    """Calibrate a detector, and write it with its report."""
    from matplotlib.figure import Figure

    from ..plots.detector import detector_sheet
    from .info import describe_detector

    path = Path(args.output)
    path = path / "detector.asdf" if path.is_dir() else path
    sheet = path.with_name(f"{path.stem}_report.png")
    _refuse_early(args, path, sheet)
    if not path.parent.is_dir():
        raise SutrError(f"{path.parent}: no such folder; create it first.")
    with reading_options(args) as reading:
        detector = calibrate_detector(
            args.darks, args.flats, bright=args.bright, read_options=reading, **frame_options(args)
        )
    detector.write(path, overwrite=args.overwrite)
    save_figure(
        detector_sheet(detector, figure=Figure(PAGE, layout="constrained")), sheet, args.overwrite
    )
    print(f"Wrote {path} and {sheet}:", *describe_detector(detector), sep="\n  ")


def info(args: Namespace) -> int:
    """Describe files, and return 1 if any cannot be read."""
    from .info import describe_file

    status = 0
    for path in args.files:
        try:
            print(f"{path}:", *describe_file(path), sep="\n  ")
        except (SutrError, OSError) as error:
            if isinstance(error, BrokenPipeError):
                raise
            report("error", one_line(error))
            status = 1
    return status


def plot(args: Namespace) -> None:
    """Draw an archive's quality sheet."""
    from matplotlib.figure import Figure

    from ..plots import detector_sheet, quality_sheet

    path = Path(args.output or Path(args.archive).with_suffix(".png"))
    _refuse_early(args, path)
    item, figure = (
        read_archive(args.archive, (Reduction, Detector)),
        Figure(PAGE, layout="constrained"),
    )
    draw: Any = quality_sheet if isinstance(item, Reduction) else detector_sheet
    save_figure(draw(item, figure=figure), path, args.overwrite)
    print(f"Wrote {path}")


def validate(args: Namespace) -> int:
    """Reproduce the paper, and return 1 if a result is outside its tolerance."""
    from ..validation import reproduce

    folder = output_folder(args, "astro_sutr_validation")
    _refuse_early(args, folder / "results.ecsv")
    table, figures = reproduce(quick=args.quick, seed=args.seed)
    table.pprint_all(align=["<", ">", ">", ">", "<"])
    with atomic(folder / "results.ecsv", args.overwrite) as partial:
        table.write(partial, format="ascii.ecsv")
    for name, figure in figures.items():
        save_figure(figure, folder / f"{name}.png", args.overwrite)
    print(f"All data are simulated. Wrote the table and {len(figures)} figures in {folder}")
    return int(any(table["Result"] != "ok"))
