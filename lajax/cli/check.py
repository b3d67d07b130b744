"""`lajax check`: run the model once, and show what was written, what was read, and the pairs."""

import shlex
import threading
from collections.abc import Iterator, Sequence

import numpy as np

from lajax.cli import calls, files, process
from lajax.cli.errors import counted
from lajax.cli.pairing import DataSet
from lajax.cli.program import Program, Values

# Lines of a template, and pairs of a data set, that are shown.
MAX_SHOWN = 20


def check(program: Program) -> int:
    settings = program.settings
    program.check_executable()
    program.check_priors()
    start = settings.position(settings.run.initial_position)
    values = program.values(start)
    print("Parameters, from initial_position or else their priors' medians:")
    for name, value in (start | values).items():
        print(f"  {name} = {value!r}{' (fixed)' * settings.parameters[name].is_fixed}")
    print(*_written(program, values), sep="\n")
    print(f"Running {shlex.join(program.command(values))}", flush=True)
    folder = calls.new_folder(program, values, "checking")
    try:
        stop = threading.Event()
        ending = process.execute(program.command(values), folder, settings.model.timeout, stop)
        contents, outputs = calls.finish(program, folder, values, ending)
    finally:
        calls.remove(folder)
        calls.remove_if_empty(folder.parent, settings.out)
    for data in program.data_sets:
        own, outputs = np.split(outputs, [len(data.values)])
        print("", *_pairs(data, own), sep="\n")
    print("\nEvery datum has its output. Calibrate with `lajax run`.")
    return 0


def _written(program: Program, values: Values) -> Iterator[str]:
    for place, template in program.templates.items():
        yield f"Wrote {place}, with {counted(len(template.placeholders), 'value')} filled in:"
        pairs = zip(*map(files.lines_of, (template.content, template.filled(values))), strict=True)
        changed = [f"  {n}: {new[:200]}" for n, (old, new) in enumerate(pairs, 1) if old != new]
        yield from _shortened(changed)


def _pairs(data: DataSet, outputs: np.ndarray) -> Iterator[str]:
    o = data.observed
    how = {"rows": "row by row", "labels": f"by the labels in {o.match!r}"}
    missing = f", leaving out {data.num_missing:,} missing" * bool(data.num_missing)
    yield f"Read {counted(len(data.values), 'value')} of {o.column!r} from {o.data}{missing}."
    yield (
        f"Paired with column {o.output_column or o.column!r} of {data.output}, "
        f"{how.get(data.kind, f'interpolated at the {data.kind} in {o.match!r}')}:"
    )
    sds = np.broadcast_to(np.array(data.sd, dtype=object), outputs.shape)
    rows = [(str(o.match or "row"), "data", "model", "sd")] + [
        (
            label,
            f"{datum:.8g}",
            f"{output:.8g}",
            f"{sd:.8g}" if isinstance(sd, float) else sd or "-",
        )
        for label, datum, output, sd in zip(data.labels, data.values, outputs, sds, strict=True)
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    yield from _shortened(["  " + "  ".join(map(str.rjust, row, widths)) for row in rows])
    if o.errors in ("lognormal", "poisson") and (outputs <= 0).any():
        yield f"Warning: {o.errors} errors need positive outputs, and some of these are not."


def _shortened(lines: Sequence[str]) -> Sequence[str]:
    if len(lines) <= MAX_SHOWN + 1:
        return lines
    half = MAX_SHOWN // 2
    return [*lines[:half], f"  ... and {len(lines) - 2 * half:,} more ...", *lines[-half:]]
