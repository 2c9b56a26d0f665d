"""The names of a Cobaya chain's files."""

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from covlike_cobaya.errors import InputError, suggestion
from covlike_cobaya.files import refuse_to_overwrite

#: What follows the prefix in the name of a chain's file, as in fit.1.txt or folder/updated.yaml.
_FILE_ENDING = re.compile(r"(\.|(?<=/))(updated\.yaml|input\.yaml|\d+\.txt)$")
#: Words of letters, digits and a few signs, joined by single dots.
_PLAIN_SUFFIX = re.compile(r"[\w+=-]+(\.[\w+=-]+)*")


@dataclass(frozen=True)
class ChainName:
    """An ``output`` prefix, as Cobaya reads it: one that ends in a slash is a whole folder."""

    prefix: str

    @classmethod
    def find(cls, text: str) -> "ChainName":
        """The chain that a prefix, a folder, or the name of one of its files stands for."""
        text = os.path.expanduser(text)  # noqa: PTH111 (Path would drop a last slash)
        for prefix in (text, _FILE_ENDING.sub("", text), text + os.sep):
            if os.path.isfile(cls(prefix).file("updated.yaml")):  # noqa: PTH113 (never raises)
                return cls(prefix)
        missing = cls(text)
        neighbours = [
            str(path).removesuffix(".updated.yaml")
            for path in missing._files_matching(r".*\.updated\.yaml")
        ]
        raise InputError(
            f"there is no chain {text}: {missing.file('updated.yaml')} does not exist."
            f"{suggestion(text, neighbours)} CHAIN is the output prefix of a Cobaya run, such as "
            "chains/boss."
        )

    @property
    def stem(self) -> str:
        """The prefix without its folder. It is empty if the chain is a whole folder."""
        return os.path.split(self.prefix)[1]

    def file(self, ending: str) -> Path:
        """The chain's file with an ending such as "1.txt"."""
        return Path(f"{self.prefix}.{ending}" if self.stem else f"{self.prefix}{ending}")

    def sample_files(self) -> dict[str, Path]:
        """The files of samples, by their numbers and in that order."""
        stem = re.escape(self.stem)
        # Cobaya writes fit.1.txt, and GetDist also reads fit_1.txt and a single fit.txt.
        numbered = [rf"{stem}\.\d+\.txt", rf"{stem}_\d+\.txt"] if stem else [r"\d+\.txt"]
        for pattern in numbered:
            by_number = {_last_number(path): path for path in self._files_matching(pattern)}
            if by_number:
                return {number: by_number[number] for number in sorted(by_number, key=int)}
        unnumbered = self._files_matching(rf"{stem}\.txt")
        if not unnumbered:
            raise InputError(f"the chain has no samples: {self.file('1.txt')} does not exist.")
        return {"1": unnumbered[0]}

    def loadable_files(self) -> list[Path]:
        """Every file that Cobaya or GetDist would take for a part of this chain.

        updated.yaml comes last. Without that, the rest does not pass for a chain.
        """
        stem = re.escape(self.stem)
        samples = r"([._]\d+)?\.txt"
        others = r"\.(input\.yaml|updated\.dill_pickle|paramnames|ranges|properties\.ini)"
        updated = self._files_matching(rf"{stem}\.updated\.yaml")
        return self._files_matching(f"{stem}({samples}|{others})") + updated

    def files_to_write(self, numbers: Iterable[str]) -> list[Path]:
        """The files of a new chain, whose files of samples have these numbers."""
        samples = [self.file(f"{number}.txt") for number in numbers]
        return [*samples, self.file("updated.yaml"), self.file("input.yaml")]

    def with_suffix(self, suffix: str) -> "ChainName":
        """The name of a chain made from this one."""
        return ChainName(f"{self.prefix}.post.{suffix}")

    def post(self, suffix: str, force: bool) -> "ChainName":
        """The name of a chain made from this one, if it can be written."""
        # With the suffix v1.2, file 2 of the chain with the suffix v1 would count as ours.
        ends_in_a_number = re.search(r"\.\d+$", suffix)
        if ends_in_a_number or not _PLAIN_SUFFIX.fullmatch(suffix):
            raise InputError(
                f"--suffix must be a plain word of letters, digits, _ and -; got {suffix!r}."
            )
        target = self.with_suffix(suffix)
        taken = target.loadable_files()
        own_files = [self.file("updated.yaml"), *self.sample_files().values()]
        originals = {path.resolve() for path in own_files}
        for path in taken:
            # Only the folder is resolved: replacing a link to an original would do no harm.
            if path.parent.resolve() / path.name in originals:
                raise InputError(f"the chain itself is a link to {path}. Choose another --suffix.")
        refuse_to_overwrite(taken, force)
        return target

    def _files_matching(self, pattern: str) -> list[Path]:
        """The files in the chain's folder whose whole name matches a regular expression."""
        folder = self.file("updated.yaml").parent
        try:
            entries = sorted(folder.iterdir())
        except OSError:
            return []
        return [path for path in entries if re.fullmatch(pattern, path.name)]


def _last_number(path: Path) -> str:
    return re.findall(r"\d+", path.name)[-1]
