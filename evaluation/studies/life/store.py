"""The folder of a study: a file for each finished life, from which a stopped run resumes, and the report."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from bfc_gym.support.archive import open_archive, save_archive
from bfc_gym.support.errors import InputError
from bfc_gym.support.files import write_atomically
from evaluation.report.plots import render
from evaluation.results.table import to_csv
from evaluation.studies.life.plots import plot_capacity, plot_life_against_time
from evaluation.studies.life.tables import LifeKey, Tables
from evaluation.studies.life.worker import ERROR, LifeRecord
from evaluation.support.text import file_stem

LIVES = "lives.csv"
HISTORIES = "histories.csv"
CAPACITY_PLOT = "capacity.png"
LIFE_PLOT = "life.png"

_KIND = "life"
# A file's name depends on the code that wrote it, so no other code ever reads it.
_FORMAT_VERSION = 1


class LifeFolder:
    """The folder of one run.

    Args:
        folder: Its path.
        digests: For each life of the run, a digest of all that it depends on.
        overwrite: Whether what is not part of this run may be replaced, once the run has finished.

    Raises:
        InputError: If the run would replace other results, or the folder cannot be written to.
    """

    def __init__(self, folder: Path, digests: Mapping[LifeKey, str], overwrite: bool) -> None:
        self._folder = folder
        subfolder = folder / "lives"
        self._files = {
            key: subfolder / f"{file_stem(key.controller, key.seed, digest[:16])}.life.npz"
            for key, digest in digests.items()
        }
        self._other_lives = set(subfolder.glob("*.life.npz")) - set(self._files.values())
        reports = [folder / name for name in (LIVES, HISTORIES, CAPACITY_PLOT, LIFE_PLOT)]
        has_other_report = not subfolder.is_dir() and any(file.exists() for file in reports)
        if (self._other_lives or has_other_report) and not overwrite:
            raise InputError(
                f"{folder} holds results of other controllers, seeds, settings or code. "
                "Choose another --out, or add --overwrite to replace them."
            )
        try:
            subfolder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot write to {folder}: {error.strerror}. Choose another --out.") from None

    def finished_lives(self) -> dict[LifeKey, LifeRecord]:
        """Return the stored lives. One whose file is missing or damaged has to be run again."""
        records = {}
        for key, file in self._files.items():
            with suppress(InputError), open_archive(file, _KIND, _FORMAT_VERSION) as (header, history):
                records[key] = LifeRecord(header["ended_by"], history, header["charges_simulated"])
        return records

    def save(self, key: LifeKey, record: LifeRecord) -> None:
        """Store a life. An error is not stored, since its cause may be gone by the next run."""
        if record.ended_by != ERROR:
            header = {"ended_by": record.ended_by, "charges_simulated": record.charges_simulated}
            save_archive(self._files[key], _KIND, _FORMAT_VERSION, header, record.history)

    def finish(self, tables: Tables) -> None:
        """Write the tables and the plots, and delete the lives that they replace."""
        write_atomically(self._folder / LIVES, to_csv(tables.lives))
        write_atomically(self._folder / HISTORIES, to_csv(tables.histories))
        write_atomically(self._folder / CAPACITY_PLOT, render(plot_capacity(tables), "png"))
        write_atomically(self._folder / LIFE_PLOT, render(plot_life_against_time(tables), "png"))
        for file in self._other_lives:
            file.unlink(missing_ok=True)
