"""YAML to plain data. Every value stays a string, for the schema to interpret.

YAML's own guesses are traps: `1e-5` is a string to it, `010` is 8, and a band `no` is False.
"""

import re
from typing import Any

import yaml

from srtsearch import limits
from srtsearch.errors import InputError
from srtsearch.text import UNDECODABLE


def parse_yaml(text: str, origin: str) -> Any:
    # YAML forbids tabs only as indentation, but PyYAML stumbles over the others too.
    text = re.sub(r"(?m)(?<=\S)[ \t]*\t|^[ \t]+$", " ", text)
    try:
        root = yaml.compose(text, Loader=yaml.SafeLoader)
        return None if root is None else _Converter(origin).convert(root)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        problem = "indent with spaces, not tabs" if "'\\t'" in str(error.problem) else error.problem
        raise InputError(f"{origin}, line {line}: not valid YAML: {problem}") from error
    except yaml.YAMLError as error:
        raise InputError(f"{origin}: not a YAML text file") from error
    except RecursionError:
        raise InputError(f"{origin}: nested too deeply, or an alias contains itself") from None


class _Converter:
    def __init__(self, origin: str) -> None:
        self._origin, self._values = origin, 0

    def convert(self, node: yaml.Node) -> Any:
        self._values += 1
        if self._values > limits.YAML_VALUES:
            raise InputError(f"{self._origin}: aliases expand past {limits.YAML_VALUES} values")
        if isinstance(node, yaml.SequenceNode):
            return [self.convert(item) for item in node.value]
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node)
        if UNDECODABLE in node.value:
            raise self._error(node, "this value is not UTF-8; save the file as UTF-8")
        return None if node.tag.endswith(":null") else node.value

    def _mapping(self, node: yaml.MappingNode) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        lines: dict[str, int] = {}
        for key_node, value_node in node.value:
            key, value = self.convert(key_node), self.convert(value_node)
            if not isinstance(key, str):
                raise self._error(key_node, "a key must be a name")
            if key in lines:
                raise self._error(key_node, f"{key!r} is given twice, first on line {lines[key]}")
            lines[key] = key_node.start_mark.line + 1
            if not key_node.tag.endswith(":merge"):
                own[key] = value
                continue
            for part in reversed(value) if isinstance(value, list) else [value]:
                if not isinstance(part, dict):
                    raise self._error(key_node, "<< can only merge mappings")
                merged |= part
        return merged | own

    def _error(self, node: yaml.Node, problem: str) -> InputError:
        return InputError(f"{self._origin}, line {node.start_mark.line + 1}: {problem}")
