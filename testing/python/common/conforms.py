"""Prints where values fail schemas. Each line of stdin is [file, pointer, value]."""

import json
import sys
from functools import cache
from pathlib import Path

import yaml  # type: ignore[import-untyped]
from jsonschema import Draft202012Validator  # type: ignore[import-untyped]


@cache
def validator(file: str, pointer: str) -> Draft202012Validator:
    whole = (
        yaml.safe_load(Path(file).read_text())
        if file.endswith(".yaml")
        else json.loads(Path(file).read_text())
    )
    return Draft202012Validator({**whole, "$ref": pointer} if pointer else whole)


for line in sys.stdin:
    file, pointer, value = json.loads(line)
    for fault in validator(file, pointer).iter_errors(value):
        print(f"{Path(file).name} {fault.json_path}: {fault.message[:200]}")
