"""Doses on the command line: plain numbers, or values by name for a curve in several variables."""

import argparse
import re
from typing import Any

Named = dict[str, list[float | str]]


def _value(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text  # a category


def doses(text: str) -> float | Named:
    """From "1.5", or "t=0,1", or "t=1 age=40"."""
    if "=" not in text:
        return float(text)
    pairs = re.split(r"\s+(?=[^\s=,]+=)", text.strip()) if text.count("=") > 1 else [text]
    each = (pair.partition("=") for pair in pairs)
    return {name: list(map(_value, values.split(","))) for name, _, values in each}


def reference(text: str) -> float | Named | str:
    return text if text in ("minimum", "maximum") else doses(text)


def label(text: str) -> tuple[str, str]:
    """From "bmi=Body mass index"."""
    name, words = text.split("=", 1)
    return name, words


class Gathered(argparse.Action):
    """Several `doses`, as one list or one dict."""

    def __call__(
        self, parser: argparse.ArgumentParser, into: Any, values: Any, flag: Any = None
    ) -> None:
        if named := [each for each in values if isinstance(each, dict)]:
            if len(named) < len(values):
                parser.error(f"{flag} takes plain numbers, or NAME=V,V for each variable, not both")
            values = {name: own for each in named for name, own in each.items()}
        setattr(into, self.dest, values)
