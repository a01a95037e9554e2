"""A sweep's results in a Zarr folder, written as they finish and resumed after any interruption.

Each block is one chunk of every variable. Its checksum is written last, and the block counts as
finished only if its chunks, read back, still give that checksum.
"""

import contextlib
import hashlib
import math
import os
import secrets
import shutil
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxmaint._analysis.settings import Block, Settings
from jaxmaint._analysis.sweep_kernel import Job, Results, visible_devices
from jaxmaint._errors import ModelError
from jaxmaint._files.writing import to_json

try:
    import zarr
except ImportError:
    raise ModelError(
        "A store needs Zarr. Install jaxmaint with its cluster extra: pip install '.[cluster]'."
    ) from None

_PROBES = 6


class Store:
    """Creates the folder, or opens it if it holds this very sweep."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        layout: xr.Dataset,
        block_shape: tuple[int, ...],
        job: Job,
        settings: Settings,
    ) -> None:
        self._path = Path(path)
        self._names = [str(name) for name in layout]
        identity = _identity(layout, job, settings)
        with self._explained():
            if not self._path.exists() or (self._path.is_dir() and not any(self._path.iterdir())):
                self._create(layout, block_shape, identity)
            self._require_same(layout.attrs, identity, job.float64)
            group = zarr.open_group(self._path, mode="r+", use_consolidated=False)
            self._arrays: dict[str, Any] = {name: group[name] for name in self._names}
            self._checksums: Any = group["progress/checksum"]
        # The store's own cut holds, whatever machine resumes it.
        self.block_shape = self._arrays["cost"].chunks

    def holds(self, block: Block) -> bool:
        try:
            recorded = self._checksums[self._index(block)]
            return bool(recorded) and recorded == _checksum(
                *(self._arrays[name][block] for name in self._names)
            )
        except Exception:  # each codec has its own error for a chunk that was cut short
            return False

    def write(self, block: Block, results: Results) -> None:
        stored = {name: results[name].astype(array.dtype) for name, array in self._arrays.items()}
        with self._explained():
            # The status goes last, so that no reader sees OK beside missing numbers.
            for name in sorted(stored, key=lambda name: name == "status"):
                self._arrays[name][block] = stored[name]
            self._checksums[self._index(block)] = _checksum(*stored.values())

    def dataset(self) -> xr.Dataset:
        return xr.open_dataset(self._path, engine="zarr", cache=False)[self._names]

    def _index(self, block: Block) -> tuple[int, ...]:
        return tuple(part.start // size for part, size in zip(block, self.block_shape, strict=True))

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise ModelError(
                f"Cannot write the store {self._path}: {error.strerror or error}. What was "
                "finished is kept, and the same sweep resumes from there."
            ) from None

    def _create(self, layout: xr.Dataset, block_shape: tuple[int, ...], identity: dict) -> None:
        """Build the empty store beside its place and move it in, so that it is whole or absent."""
        draft = self._path.absolute().with_name(f".jaxmaint-{secrets.token_hex(6)}.zarr")
        draft.mkdir()
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Consolidated metadata")
                _lay_out(draft, layout, block_shape, identity)
            os.replace(draft, os.path.realpath(self._path))
        finally:
            shutil.rmtree(draft, ignore_errors=True)

    def _require_same(self, attrs: dict[str, Any], identity: dict[str, Any], float64: bool) -> None:
        def refusal(why: str) -> ModelError:
            return ModelError(f"{self._path} {why}. It was left untouched; name another store.")

        try:
            group = zarr.open_group(self._path, mode="r", use_consolidated=False)
            version: Any = group.attrs["jaxmaint_format"]
            if version > attrs["jaxmaint_format"]:
                raise refusal(f"has format {version}, from a newer jaxmaint")
            found: Any = dict(group["progress"].attrs)
        except ModelError:
            raise
        except (OSError, KeyError, ValueError, TypeError):
            raise refusal("exists, and is not a jaxmaint sweep store") from None
        for part in ("model", "precision", "settings", "parameters", "variables", "options"):
            if found.get(part) != identity[part]:
                raise refusal(f"holds a sweep that differs in its {part}")
        tolerance = 1e-10 if float64 else 1e-5
        ours, theirs = (np.array(side["probes"], float) for side in (identity, found))
        if ours.shape != theirs.shape or not np.allclose(
            ours, theirs, tolerance, 0, equal_nan=True
        ):
            raise refusal("holds a sweep that differs in its model")


def _lay_out(path: Path, layout: xr.Dataset, block_shape: tuple[int, ...], identity: dict) -> None:
    xr.Dataset(coords=layout.coords, attrs=layout.attrs).to_zarr(
        path, zarr_format=3, consolidated=False
    )
    group = zarr.open_group(path, mode="r+")
    for name, variable in layout.items():
        group.create_array(
            str(name),
            shape=variable.shape,
            chunks=(*block_shape, *variable.shape[len(block_shape) :]),
            dtype=variable.dtype,
            fill_value=variable.data.flat[0],
            dimension_names=[str(dim) for dim in variable.dims],
            attributes=variable.attrs,
        )
    cuts = [math.ceil(n / size) for n, size in zip(layout["cost"].shape, block_shape, strict=True)]
    group.create_group("progress", attributes=identity).create_array(
        "checksum",
        shape=cuts,
        chunks=(1,) * len(cuts),
        dtype="uint64",
        dimension_names=[f"block_{axis}" for axis in range(len(cuts))],
    )
    zarr.consolidate_metadata(path)


def _checksum(*arrays: Any) -> np.uint64:
    digest = hashlib.sha256()
    for array in map(np.asarray, arrays):
        if array.dtype.kind == "f":  # NaN has many bit patterns, and an unwritten chunk has its own
            array = np.where(np.isnan(array), np.nan, array)
        digest.update(to_json(array).encode() if array.dtype.kind in "OU" else array.tobytes())
    return np.frombuffer(digest.digest()[:8], "<u8")[0] | np.uint64(1)


def _identity(layout: xr.Dataset, job: Job, settings: Settings) -> dict[str, Any]:
    """What must agree for two runs to share a store."""
    fixed = {name: x for name, x in job.model.parameters.items() if name not in settings.columns}
    fingerprint = getattr(getattr(job.model, "_build", None), "fingerprint", None)
    return {
        "model": [layout.attrs["kind"], fingerprint],
        "precision": str(layout["cost"].dtype),
        "settings": [[name, _digest(values)] for name, (_, values) in settings.coords.items()],
        "parameters": {name: _digest(value) for name, value in fixed.items()},
        "variables": {name: list(layout[name].shape) for name in map(str, layout)},
        "options": layout.attrs["options"],
        "probes": [repr(float(number)) for number in _probes(job, settings)],
    }


def _digest(array: Any) -> str:
    return f"{int(_checksum(array)):016x}"


def _probes(job: Job, settings: Settings) -> Iterator[Any]:
    """Numbers that tell models apart where no file describes them: their arrays and their costs.

    A Python function has no identity that lasts from one process to the next, but its results do.
    """
    golden = (5**0.5 - 1) / 2
    turns = np.arange(_PROBES)[:, None] * golden * np.sqrt(np.arange(len(settings.shape)) + 1)
    places = np.vstack([turns % 1 * settings.shape, np.subtract(settings.shape, 1)]).astype(int)
    rows = np.vstack([settings.values(tuple(slice(i, i + 1) for i in at)) for at in places])
    yield from job.run(rows, visible_devices())["cost"].tolist()
    for row in rows:
        with contextlib.suppress(ModelError):
            family = job.model.replace(**dict(zip(settings.columns, row, strict=True)))._built()
            for leaf in jax.tree.leaves(family.parameters):
                numbers = np.ravel(leaf).astype(float)
                weights = 1 + np.arange(numbers.size) * golden % 1
                yield from (
                    weights @ (np.isfinite(numbers) & (numbers < 0)),
                    weights @ np.isinf(numbers),
                )
                yield weights @ np.abs(np.nan_to_num(numbers, posinf=0, neginf=0))
