"""The file of ``--cache``: an SQLite database, which survives a kill at any moment.

It has a *section* for each version of the model. A section holds calls, and *notes*: lists of
points that one job leaves for later ones. All content is compressed JSON, so nothing in the file is
ever run. Rows are only ever added.
"""

import json
import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from covlike_cobaya.errors import InputError
from covlike_cobaya.files import check_writable
from covlike_cobaya.stats.arrays import Floats

FORMAT = 1
#: Marks a database as ours. These are the letters "CovL".
_APPLICATION_ID = 0x436F764C
#: How long we wait for another command that is writing to the same file.
_WAIT_SECONDS = 60
_NEW_FILE = f"""
BEGIN IMMEDIATE;
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT};
CREATE TABLE IF NOT EXISTS sections (id INTEGER PRIMARY KEY, model TEXT);
CREATE TABLE IF NOT EXISTS calls (
    id INTEGER PRIMARY KEY, section INTEGER, point TEXT, result BLOB, UNIQUE (section, point));
CREATE TABLE IF NOT EXISTS notes (
    id INTEGER PRIMARY KEY, section INTEGER, job TEXT, topic TEXT, points BLOB,
    UNIQUE (section, job, topic));
COMMIT;
"""
#: The topic of the empty note that a job leaves when it first starts.
_STARTED = "started"


class CacheFile:
    """An open cache. Choose a section, with `open_section` or `add_section`, before the rest."""

    def __init__(self, path: Path) -> None:
        self.path, self._section = path, 0
        check_writable(path)
        with self._refusing():
            path.parent.mkdir(parents=True, exist_ok=True)
            self._database = sqlite3.connect(path, timeout=_WAIT_SECONDS, isolation_level=None)
        try:
            self._prepare()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._database.close()

    @property
    def has_calls(self) -> bool:
        """Whether any section has some."""
        return bool(self._run("SELECT 1 FROM calls LIMIT 1"))

    def open_section(self, model: str) -> bool:
        """Use the newest section with this fingerprint of the model; False if there is none."""
        [(self._section,)] = self._run("SELECT max(id) FROM sections WHERE model = ?", model)
        return self._section is not None

    def add_section(self, model: str) -> None:
        """Use a new, empty section."""
        self._run("INSERT INTO sections (model) VALUES (?)", model)
        self.open_section(model)

    def points(self, n_sampled: int) -> Floats:
        """Where the section's calls were made, the oldest first."""
        rows = self._run("SELECT point FROM calls WHERE section = ? ORDER BY id", self._section)
        with self._refusing():
            return np.reshape([json.loads(point) for (point,) in rows], (len(rows), n_sampled))

    def result_at(self, point: list[float]) -> Any:
        """What `add_call` was given for exactly this point, or None."""
        query = "SELECT result FROM calls WHERE section = ? AND point = ?"
        rows = self._run(query, self._section, json.dumps(point))
        return self._unpacked(rows[0][0]) if rows else None

    def add_call(self, point: list[float], result: Any) -> None:
        query = "INSERT OR IGNORE INTO calls (section, point, result) VALUES (?, ?, ?)"
        self._run(query, self._section, json.dumps(point), _packed(result))

    def start_job(self, job: str) -> None:
        self.add_note(job, _STARTED, [])

    def add_note(self, job: str, topic: str, points: list[list[float]]) -> None:
        """A job's first note on a topic stands."""
        query = "INSERT OR IGNORE INTO notes (section, job, topic, points) VALUES (?, ?, ?, ?)"
        self._run(query, self._section, job, topic, _packed(points))

    def notes_before(self, job: str, topic: str) -> list[list[list[float]]]:
        """The notes that were there when this job first started, the oldest first."""
        query = """
            SELECT points FROM notes WHERE section = ?1 AND topic = ?2
            AND id < (SELECT min(id) FROM notes WHERE section = ?1 AND job = ?3) ORDER BY id
        """
        return [self._unpacked(row) for (row,) in self._run(query, self._section, topic, job)]

    def _prepare(self) -> None:
        self._run("PRAGMA page_count")  # The first reading undoes what a kill left half-written.
        with self._refusing():
            if self.path.stat().st_size == 0:
                self._database.executescript(_NEW_FILE)
        if self._run("PRAGMA application_id") != [(_APPLICATION_ID,)]:
            raise InputError(
                f"{self.path} is a database, but not a cache of covlike's. It was not changed. "
                "Give --cache another name."
            )
        [(version,)] = self._run("PRAGMA user_version")
        if version > FORMAT:
            raise InputError(
                f"the cache {self.path} has format {version}, and this release reads up to "
                f"{FORMAT}. Upgrade covlike-cobaya, or give --cache another name."
            )
        # Waiting for the disk after every call would be slow, and guards only against power cuts.
        self._run("PRAGMA synchronous = OFF")

    def _run(self, query: str, *values: Any) -> list[Any]:
        with self._refusing():
            return self._database.execute(query, values).fetchall()

    def _unpacked(self, packed: bytes) -> Any:
        with self._refusing():  # zlib has a checksum, so it notices a damaged entry
            return json.loads(zlib.decompress(packed))

    @contextmanager
    def _refusing(self) -> Iterator[None]:
        try:
            yield
        except (OSError, sqlite3.OperationalError) as error:
            raise InputError(
                f"cannot use the cache {self.path}: {error}. Check that its disk has room and that "
                "you may write there, or give --cache another name."
            ) from error
        except (sqlite3.Error, zlib.error, ValueError, TypeError) as error:
            raise InputError(
                f"{self.path} is not a cache of covlike's, or is damaged ({error}). Give --cache "
                "another name."
            ) from error


def _packed(content: Any) -> bytes:
    return zlib.compress(json.dumps(content).encode(), level=1)
