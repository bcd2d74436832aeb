"""What one entry of a categorical column is called, what it is worth, and what it looks like."""

import datetime
import decimal
import numbers
import re
import unicodedata
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from mcjax._core import tables

_DIGITS = 15  # as in R's factor(), for which 0.1 + 0.2 is the level 0.3
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]{1,3})?")
_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}([T ][0-9:.]+(?P<zone>Z|[-+][0-9:]+)?)?")
_TRAILING_STOP = re.compile(r"(?<=[^\W\d]{2})[.,;]$")  # after a word
_PUNCTUATION = str.maketrans("‐‑‒–—−‘’ʼ´“”", "------''''\"\"")
# Cyrillic and Greek letters that most fonts draw as Latin ones.
_AS_LATIN = str.maketrans(
    "АВЕКМНОРСТХІЈЅаеорсухіјѕΑΒΕΖΗΙΚΜΝΟΡΤΥΧο", "ABEKMHOPCTXIJSaeopcyxijsABEZHIKMNOPTYXo"
)


def label_of(value: Any) -> str:
    """What a summary shows."""
    value = tables.plain(value)
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def key_of(value: Any) -> str:
    """The same for equal values, whatever their type or resolution. Text is its own key."""
    if isinstance(value, str):
        return str.__str__(value)
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, datetime.date | np.datetime64):
        return str(np.datetime_as_string(_as_instant(value), unit="auto"))
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return _span_key(value)
    if isinstance(value, numbers.Real | decimal.Decimal | np.bool_):
        return _number_key(value)
    return str(value)


def spelt_value(key: str) -> str:
    """The key of the number, date or truth value that some text spells, or else the text."""
    if _NUMBER.fullmatch(key):
        return key_of(decimal.Decimal(key))
    if date := _DATE.fullmatch(key):
        try:
            return key_of(
                datetime.datetime.fromisoformat(key) if date["zone"] else np.datetime64(key)
            )
        except ValueError:
            return key
    return {"true": "1", "false": "0"}.get(key.lower(), key)


def as_numbers(labels: Sequence[str]) -> np.ndarray | None:
    """Their values, if they all spell numbers."""
    keys = [spelt_value(label) for label in labels]
    return np.array(keys, float) if all(map(_NUMBER.fullmatch, keys)) else None


def magnitude(key: str) -> tuple[decimal.Decimal, str]:
    """Sorts the keys of numbers, spans and dates by value."""
    number = key.removesuffix(" s")
    return decimal.Decimal(number if _NUMBER.fullmatch(number) else "inf"), key


def appearances(text: str) -> set[str]:
    """Two labels look alike if they share one of these."""
    if text.isascii() and text.isalnum():  # as most are
        return {text.lower()}
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text.translate(_PUNCTUATION))
    if not text.isprintable():
        shown = (c for c in text if c.isspace() or unicodedata.category(c) not in ("Cc", "Cf"))
        text = "".join(shown)
    text = _TRAILING_STOP.sub("", " ".join(text.split()))
    return {text.casefold(), text.translate(_AS_LATIN).casefold()}


def _as_instant(value: Any) -> np.datetime64:
    """In UTC, if it has a zone, which is how frames hand over their columns."""
    if hasattr(value, "to_datetime64"):  # pandas, which has nanoseconds
        return value.to_datetime64()
    if getattr(value, "tzinfo", None) is not None:
        value = value.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.datetime64(value)


def _span_key(value: Any) -> str:
    span = value.to_timedelta64() if hasattr(value, "to_timedelta64") else np.timedelta64(value)
    if np.datetime_data(span.dtype)[0] in ("Y", "M"):  # which have no fixed length
        return str(span.astype("m8[M]"))
    seconds, rest = divmod(span, np.timedelta64(1, "s"))
    nanoseconds = int(seconds) * 10**9 + int(rest / np.timedelta64(1, "ns"))
    return f"{_number_key(decimal.Decimal(nanoseconds).scaleb(-9))} s"


def _number_key(value: Any) -> str:
    if isinstance(value, numbers.Integral | np.bool_) or (
        abs(value) < np.inf and value == int(value)
    ):
        return str(int(value))
    if isinstance(value, np.float32 | np.float16):
        value = float(str(value))  # the 0.1 that was meant, and not 0.100000001
    if isinstance(value, float | np.floating | Fraction):
        value = decimal.Decimal(f"{float(value):.{_DIGITS}g}")
    return f"{value.normalize():f}"
