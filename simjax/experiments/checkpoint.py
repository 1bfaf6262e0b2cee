"""The folder in which a sweep keeps its finished chunks.

Format 1: `sweep.json` holds `format`, the sweep's `identity`, a digest of its `program` and the `versions` that
traced it. Each `cells-FIRST-LAST.npz` holds `cells`, flat indices into the grid, and one array for each column
of results with a row for each cell. A file appears whole or not at all, and none holds a pickle.
"""

import json
import os
import uuid
import warnings
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from simjax.errors import SimulationWarning

FORMAT = 1
_MANIFEST, _PARTIAL = "sweep.json", ".partial"
Columns = dict[str, np.ndarray]


def _write_whole(path: Path, write: Callable[[IO[bytes]], Any]) -> None:
    partial = path.with_name(f".{uuid.uuid4().hex}{_PARTIAL}")
    try:
        with partial.open("xb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@dataclass(frozen=True)
class Checkpoint:
    folder: Path

    def refusal(self, difference: str) -> ValueError:
        return ValueError(
            f"{self.folder} belongs to another sweep: it differs in {difference}. Nothing in it was changed. "
            "Choose a new folder, or delete this one to start again."
        )

    def open(self, identity: dict[str, Any], program: str | None, versions: dict[str, str]) -> bool:
        """Starts the folder, or checks that it is this sweep's. False if the digests cannot vouch for the code."""
        if self.folder.exists() and not self.folder.is_dir():
            raise ValueError(f"checkpoint must be a folder, and {self.folder} is a file")
        self.folder.mkdir(parents=True, exist_ok=True)
        # Listed first, since another process of the same run may be starting the folder too.
        present = [path.name for path in self.folder.iterdir() if not path.name.startswith(".")]
        if not present:
            manifest = {"format": FORMAT, "identity": identity, "program": program, "versions": versions}
            _write_whole(
                self.folder / _MANIFEST, lambda file: file.write(json.dumps(manifest, indent=1).encode())
            )
            return True
        if _MANIFEST not in present:
            raise ValueError(
                f"{self.folder} holds files but no {_MANIFEST}: give a sweep a folder of its own"
            )
        stored = self._manifest()
        if differing := [name for name, value in identity.items() if stored["identity"].get(name) != value]:
            raise self.refusal(" and ".join(differing))
        if stored.get("versions") != versions or program is None:
            return False
        if stored.get("program") != program:
            raise self.refusal("the code or constants of the model, or the solver's settings")
        return True

    def _manifest(self) -> dict[str, Any]:
        path = self.folder / _MANIFEST
        try:
            stored = json.loads(path.read_bytes())
            newer = stored["format"] > FORMAT
            readable = newer or (stored["format"] == FORMAT and isinstance(stored["identity"], dict))
        except (ValueError, KeyError, TypeError):
            readable = False
        if not readable:
            raise ValueError(f"{path} is damaged, or is not a sweep's: restore it, or choose a new folder")
        if newer:
            raise ValueError(
                f"{self.folder} is in format {stored['format']}, and this simjax reads up to format {FORMAT}: "
                "upgrade simjax, or choose a new folder"
            )
        return stored

    def write(self, piece: Columns) -> None:
        name = f"cells-{piece['cells'][0]:010d}-{piece['cells'][-1]:010d}.npz"
        _write_whole(self.folder / name, lambda file: np.savez(file, allow_pickle=False, **piece))

    def read(self, shapes: dict[str, Any], size: int) -> list[Columns]:
        """The stored chunks of a grid of `size` cells, whose rows must have these shapes."""
        pieces = []
        for path in sorted(self.folder.glob("cells-*.npz")):
            try:
                with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                    piece = {name: archive[name] for name in ("cells", *shapes)}
                cells = piece["cells"]
                if cells.dtype.kind != "i" or not 0 <= cells.min() <= cells.max() < size:
                    raise ValueError("its cells are not in the grid")
                if any(piece[name].shape != (len(cells), *row.shape) for name, row in shapes.items()):
                    raise ValueError("its columns have other shapes")
                pieces.append(piece)
            except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
                message = f"{path} cannot be read ({error}), so its cells are run again"
                warnings.warn(message, SimulationWarning, stacklevel=5)
        return pieces
