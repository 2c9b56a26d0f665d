"""Change what a run file says, and leave the rest of its text as it is.

Cobaya's own parser tells where each entry stands in the text. Only the entries that change are
written anew, so comments, layout, anchors and ``${VARIABLES}`` stay.
"""

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from cobaya.yaml import DefaultsLoader
from yaml import MappingNode, Node, ScalarNode, SequenceNode

#: The tags that Cobaya gives to ${NAME} and to included files, and ours for *name.
_VARIABLE, _INCLUDED, _ALIAS = "!path", "!defaults", "alias"
#: Cobaya puts the name of the run file in its place.
_OWN_NAME = "${YAML_ROOT}"
_BYTE_ORDER_MARK = "\ufeff"


@dataclass(frozen=True)
class RunText:
    """A run file as it was when the command began."""

    file: Path
    #: What Cobaya reads from it.
    info: Mapping[str, Any]
    #: Its text, with its own line ends.
    text: str

    @classmethod
    def read(cls, file: Path, info: Mapping[str, Any]) -> "RunText":
        return cls(file, info, file.read_bytes().decode("utf-8"))

    def rewritten(self, new_info: Mapping[str, Any], new_file: Path, note: str) -> bytes:
        """What ``new_file`` must hold to say ``new_info``, under the comment ``note``."""
        line_end = next((end for end in ("\r\n", "\r") if end in self.text), "\n")
        text = self.text.removeprefix(_BYTE_ORDER_MARK).replace(line_end, "\n")
        editor = _Editor(text.removeprefix(note), self.file.parent, new_file.parent)
        text = (note + editor.saying(self.info, new_info)).replace("\n", line_end)
        return text.encode("utf-8-sig" if self.text.startswith(_BYTE_ORDER_MARK) else "utf-8")


def differences(first: Any, second: Any, where: str = "") -> Iterator[str]:
    """The places, such as ``params.a.prior``, at which two runs or parts of them differ."""
    if first is second:
        return
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        first, second = dict(enumerate(first)), dict(enumerate(second))
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        for key in {**first, **second}:
            place = f"{where}.{key}" if where else str(key)
            if key in first and key in second:
                yield from differences(first[key], second[key], place)
            else:
                yield place
    elif not np.array_equal(first, second) and repr(first) != repr(second):  # NaN differs from NaN
        yield where


def _same(first: Any, second: Any) -> bool:
    return next(differences(first, second), None) is None


class _Editor:
    """Walks through a text from its start, and collects the pieces to replace."""

    def __init__(self, text: str, old_folder: Path, new_folder: Path) -> None:
        self.text, self.old_folder, self.new_folder = text, old_folder, new_folder
        root: Any = yaml.compose(text, _Composer)
        self.root: Node = root
        #: For each text that comes from a ${VARIABLE}, how it was written.
        self.as_written = dict(_variables(self.root, old_folder))
        #: Each is the start and the end of a piece, and what takes its place.
        self.edits: list[tuple[int, int, str]] = []
        #: What each node passed so far is to say. An alias of it will say the same.
        self.new_values: dict[Node, Any] = {}

    def saying(self, old: Any, new: Any) -> str:
        """The text, which says ``old``, changed to say ``new``."""
        if not self._adapt(self.root, old, new):
            return self._dump(new, in_braces=False) + "\n"
        pieces, done = [], 0
        for start, end, replacement in sorted(self.edits, key=lambda edit: edit[0]):
            pieces += [self.text[done:start], replacement]
            done = end
        return "".join(pieces) + self.text[done:]

    def _adapt(self, node: Node, old: Any, new: Any) -> bool:
        """Edit within a node so that it says ``new``. False if it must be written anew instead."""
        self.new_values[node] = new
        if node.tag == _ALIAS:
            return self._is_kept(node.value) and _same(self.new_values[node.value], new)
        if node.tag == _INCLUDED:
            if _same(old, new):
                self._point_to_included_files(node)
            return _same(old, new)
        if isinstance(node, MappingNode) and isinstance(old, dict) and isinstance(new, dict):
            return self._adapt_mapping(node, old, new)
        if node.tag == _VARIABLE:
            self._keep_variable(node, old, new)
            return old == new and not node.value.startswith(_OWN_NAME)
        if isinstance(node, SequenceNode) and isinstance(old, list) and _same(old, new):
            return all(map(self._adapt, node.value, old, new))
        return _same(old, new)

    def _adapt_mapping(self, node: MappingNode, old: dict[Any, Any], new: dict[Any, Any]) -> bool:
        if not old.keys() & new.keys():
            return not old and not new
        in_braces, column = bool(node.flow_style), node.value[0][0].start_mark.column
        any_kept = False
        for index, (name, (key, value)) in enumerate(zip(old, node.value, strict=True)):
            if name not in new:
                self._remove(node, index, any_kept)
                continue
            any_kept, n_edits = True, len(self.edits)
            if not self._adapt(value, old[name], new[name]):
                del self.edits[n_edits:]
                entry = self._dump({name: new[name]}, in_braces, column)
                self.edits.append((key.start_mark.index, self._end(value), entry))
        end = self._end(node.value[-1][1])
        separator = ", "
        if not in_braces:
            end, separator = self._end_of_line(end), "\n" + " " * column
        for name in new:
            if name not in old:
                entry = self._dump({name: new[name]}, in_braces, column)
                self.edits.append((end, end, separator + entry))
        return True

    def _remove(self, node: MappingNode, index: int, follows_another: bool) -> None:
        """Remove an entry with its lines or, within braces, with one comma."""
        key, value = node.value[index]
        start, end = key.start_mark.index, self._end(value)
        if not node.flow_style:
            start, end = max(self.text.rfind("\n", 0, start), 0), self._end_of_line(end)
        elif follows_another:
            start = self._end(node.value[index - 1][1])
        else:
            end = node.value[index + 1][0].start_mark.index
        self.edits.append((start, end, ""))

    def _point_to_included_files(self, node: Node) -> None:
        """The names after !defaults start from the run file's folder, which may be another now."""
        if self.old_folder.absolute() == self.new_folder.absolute():
            return
        way_back = Path(os.path.relpath(self.old_folder, self.new_folder))
        names = [str(way_back / name) for name in _included_names(node)]
        listed = yaml.safe_dump(names, default_flow_style=True, width=10**6).strip()
        self.edits.append((node.start_mark.index, self._end(node), f"{_INCLUDED} {listed}"))

    def _keep_variable(self, node: Node, old: str, new: Any) -> None:
        """Let a new name in the same folder, such as the chain's, start with the same variable."""
        variable, value = _variable_in(node)
        if variable == _OWN_NAME or not isinstance(new, str) or not new.startswith(value):
            return
        if old.rpartition("/")[0] == new.rpartition("/")[0]:
            self.as_written[new] = variable + new.removeprefix(value)

    def _is_kept(self, node: Node) -> bool:
        """Whether the start of a node, where its anchor stands, is still in the text."""
        index = node.start_mark.index
        return node in self.new_values and not any(a <= index < b for a, b, _ in self.edits)

    def _end(self, node: Node) -> int:
        """Where a node's last word ends. The parser's own mark may lie past later comments."""
        while isinstance(node, MappingNode | SequenceNode) and not node.flow_style:
            node = node.value[-1][1] if isinstance(node, MappingNode) else node.value[-1]
        return len(self.text[: node.end_mark.index].rstrip())

    def _end_of_line(self, index: int) -> int:
        return (self.text + "\n").index("\n", index)

    def _dump(self, entries: dict[Any, Any], in_braces: bool, column: int = 0) -> str:
        """The text of entries that start in this column of a mapping."""
        node = _Representer(self.as_written).represent_data(entries)
        node.flow_style = in_braces
        text = yaml.serialize(node, Dumper=_Dumper, allow_unicode=True, width=10**6).strip()
        return (text[1:-1] if in_braces else text).replace("\n", "\n" + " " * column)


class _Composer(DefaultsLoader):
    """Cobaya's parser. An alias gets a node of its own, whose value is the node that it names."""

    def compose_node(self, parent: Any, index: Any) -> Any:
        event: Any = self.peek_event()
        node = super().compose_node(parent, index)
        alias = ScalarNode(_ALIAS, node, event.start_mark, event.end_mark)
        return alias if isinstance(event, yaml.AliasEvent) else node


class _Dumper(yaml.Dumper):
    """Puts quotes around a text that Cobaya would take for something else, such as 1e3."""

    yaml_implicit_resolvers = DefaultsLoader.yaml_implicit_resolvers


class _Representer(yaml.representer.Representer):
    """Writes variables in place of their values, and makes no anchors beside the user's."""

    def __init__(self, as_written: Mapping[str, str]) -> None:
        innermost_in_braces: Any = None
        super().__init__(default_flow_style=innermost_in_braces, sort_keys=False)
        self.as_written = as_written

    def ignore_aliases(self, data: Any) -> bool:
        return True

    def represent_data(self, data: Any) -> Any:
        if isinstance(data, str) and data in self.as_written:
            return ScalarNode(_VARIABLE, self.as_written[data])
        return super().represent_data(data)


def _variables(node: Node, folder: Path) -> Iterator[tuple[str, str]]:
    """Each text with a ${VARIABLE}, as read and as written, here or in an included file."""
    if node.tag == _VARIABLE:
        variable, value = _variable_in(node)
        if variable != _OWN_NAME:
            yield value + node.value.removeprefix(variable), node.value
    elif node.tag == _INCLUDED:
        for name in _included_names(node):
            files = [folder / f"{name}{suffix}" for suffix in ("", ".yaml", ".yml")]
            for file in filter(Path.is_file, files):
                if root := yaml.compose(file.read_text(encoding="utf-8-sig"), _Composer):
                    yield from _variables(root, file.parent)
    elif isinstance(node, MappingNode | SequenceNode):
        for item in node.value:
            yield from _variables(item[1] if isinstance(node, MappingNode) else item, folder)


def _variable_in(node: Node) -> tuple[str, str]:
    """The ${NAME} with which a text starts, and its value."""
    name = re.split("[{}]", node.value)[1]
    return f"${{{name}}}", os.environ.get(name, "")


def _included_names(node: Node) -> list[str]:
    return [node.value] if isinstance(node, ScalarNode) else [item.value for item in node.value]
