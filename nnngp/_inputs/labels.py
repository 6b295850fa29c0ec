"""Text as labels: which spellings are one category, and which text is no category at all."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple, final

import numpy as np
from jaxtyping import Float, Int

from .arrays import as_array, as_objects, check_length, is_missing, type_of

_NUMBER = r"[-+−]?(?:\d[\d.,' ]*|[.,]\d+)(?:e[-+]?\d+)?"
_UNIT = r"%|‰|°[cf]?|pp[mb]|[kcmµμun]?[mgl](?:/\w+|[²³23])?|ft|ha|€|\$|£"
# A number with a comparison, a currency, a unit or accountants' brackets.
_QUANTITY = re.compile(rf"\(?(?:[<>≤≥~]=?|[$€£])?\s*{_NUMBER}\s*(?:{_UNIT})?\)?", re.IGNORECASE)
# As "1.1.2" is. Dots that separate thousands have three digits after each.
_DOTTED_CODE = re.compile(r"(?!\d{1,3}(?:\.\d{3})+$)\d+(?:\.\d+){2,}")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"(?:\d{{4}}[-/.]\d{{1,2}}[-/.]\d{{1,2}}|\d{{1,2}}[-/.]\d{{1,2}}[-/.]\d{{2,4}}"
    rf"|\d{{1,2}}[- ]{_MONTH}[- ,]+\d{{2,4}}|{_MONTH} \d{{1,2}},? \d{{4}})(?:[ T].*)?",
    re.IGNORECASE,
)
# What exports leave around a text: Markdown's bold, an HTML tag, a terminal's color, a NUL.
_MARKUP = re.compile(r"\*\*(.+)\*\*|</?[a-z]+>|\x1b\[[\d;]*m|\x00")
_NO_VALUE = {"n/a", "#n/a", "nan", "null", "-", "--", "?", "#value!", "#div/0!", "#ref!"}


@final
class Classes(NamedTuple):
    """A raster's layer of class codes, and the name that its metadata give each code."""

    codes: Float[np.ndarray, " rows"]
    names: dict[float, str]


@final
class Labels(NamedTuple):
    """A column as its distinct texts, and each row's position among them; -1 if it has none."""

    texts: list[str]
    positions: Int[np.ndarray, " rows"]


def holds_labels(column: Any, name: str, expected: bool = False) -> bool:
    """Whether it is of a categorical type, or is text.

    Text that seems to mean something else is refused, unless the model has `expected` labels there.
    """
    if is_declared(column) or (expected and _are_long_numbers(column, name)):
        return True
    array = as_array(column, name)
    if array.dtype.kind != "O":
        return False
    present = [value for value in array.flat if type(value) is str or not is_missing(value)]
    if not present or not all(isinstance(value, str) for value in present):
        return False
    if not expected:
        counts = Counter[str]()
        for text, count in Counter(present).items():
            counts[_tidy(text)] += count
        del counts[""]
        _check_text(counts, set(present), name)
    return True


def read_labels(column: Any, name: str, length: int, known: Sequence[str] = ()) -> Labels:
    """`known` are a fit's categories, which decide whether classes go by name or by code."""
    if isinstance(column, Classes):
        spelled = dict(zip(as_meanings(known), known, strict=True))
        names = {code: spelled.get(text, text) for code, text in column.names.items()}
        names = names if not known or set(known) & set(names.values()) else {}
        column = np.array([names.get(code, code) for code in column.codes.tolist()], object)
    values = as_objects(column, name).ravel()
    check_length(name, len(values), length)
    found: dict[str, int] = {}
    texts = (value if type(value) is str else as_text(value) for value in values)
    positions = [found.setdefault(text, len(found)) if text.strip() else -1 for text in texts]
    return Labels(list(found), np.array(positions, int))


def learn_categories(column: Any, name: str, used: np.ndarray) -> tuple[str, ...]:
    """The categories among the `used` rows, sorted."""
    texts, positions = read_labels(column, name, len(used))
    seen = np.unique(positions[used & (positions >= 0)])
    categories = sorted({_tidy(texts[position]) for position in seen})
    first: dict[str, str] = {}
    for text in () if is_declared(column) else categories:
        if (other := first.setdefault(_loose(text), text)) != text:
            raise ValueError(
                f"`{name}` has the labels {other!r} and {text!r}, which differ only by case or "
                "punctuation. If they are one, spell them alike, as with `.str.lower()`. If not, "
                "give the column a categorical type."
            )
    return tuple(categories)


def as_meanings(labels: Sequence[str]) -> list[str]:
    """As distinct words in the letters that `flag_meanings` allows (CF 3.5)."""
    words: list[str] = []
    for label in labels:
        plain = "".join(
            c for c in unicodedata.normalize("NFKD", label) if not unicodedata.combining(c)
        )
        word = re.sub(r"[^A-Za-z0-9_.+@-]+", "_", plain)
        while word != label and (word in labels or word in words):
            word += "_"
        words.append(word)
    return words


def encode(labels: Labels, categories: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    """Each row's category as a number, or NaN; and the unseen labels, which are numbered on."""
    exact = {text: code for code, text in enumerate(categories)}
    tidy = {_tidy(text): code for text, code in exact.items()}
    loose = {_loose(text): code for text, code in exact.items()}
    # A file reader turns "007" into 7. That is the same label, unless both spellings were seen.
    spellings = Counter(map(_plainly, categories))
    whole = {_plainly(text): k for text, k in exact.items() if spellings[_plainly(text)] == 1}
    unseen: list[str] = []
    codes = []
    for text in labels.texts:
        code = exact.get(text, tidy.get(_tidy(text), loose.get(_loose(text))))
        code = whole.get(_plainly(text)) if code is None else code
        if code is None:
            code = loose[_loose(text)] = len(categories) + len(unseen)
            unseen.append(text)
        codes.append(code)
    return np.array([*codes, np.nan])[labels.positions], unseen


def is_number(text: str) -> bool:
    try:
        return not np.isnan(float(text.replace(",", "")))
    except ValueError:
        return False


def is_quantity(text: str) -> bool:
    is_code = bool(_DOTTED_CODE.fullmatch(text.strip()))
    return is_number(text) or (bool(_QUANTITY.fullmatch(text.strip())) and not is_code)


def is_declared(column: Any) -> bool:
    kind = str(type_of(column)).lower()
    return isinstance(column, Classes) or kind.startswith(("categor", "enum", "dictionary"))


def _check_text(counts: Counter[str], texts: set[str], name: str) -> None:
    """`counts` are by tidy text, and `texts` as they were given."""

    def most(test: Any) -> str | None:
        """An example, if the test holds for most rows."""
        passing = [text for text in counts if test(text)]
        is_most = 2 * sum(counts[text] for text in passing) > counts.total()
        return min(passing, key=is_number) if is_most else None

    if all(map(str.isdigit, counts)) and any(text[0] == "0" != text for text in counts):
        return  # Only a code is padded with zeros.
    numbers = sum(map(is_number, counts))
    odd = min(counts, key=is_number) if numbers > 4 and 2 * numbers > len(counts) else None
    for example, cause, remedy in (
        (most(_DATE.fullmatch), "dates as text", "Convert it with `pandas.to_datetime`"),
        (most(is_quantity) or odd, "numbers as text", "Convert it to numbers, without units"),
        (
            next((text for text in counts if text.lower() in _NO_VALUE), None),
            "a label that may mean a missing value",
            "Replace that with None",
        ),
        (
            min((text for text in texts if re.search(r"[\t\r\n]", text.strip())), default=None),
            "a label with a tab or a line break, where two cells may have run together",
            "Correct it",
        ),
    ):
        if example:
            raise ValueError(
                f"`{name}` holds {cause}, such as {example!r}. {remedy}, or give the column a "
                "categorical type if its values are labels."
            )


def as_text(value: Any) -> str:
    if is_missing(value):
        return ""
    # pandas turns integer categories into floats once one of them is missing.
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _plainly(text: str) -> str:
    """A whole number or a date, without the zeros that only some of its spellings have."""
    if found := re.fullmatch(r"(\d{4}-\d\d-\d\d)(?:[ T]([\d:.]+))?", text.strip()):
        return f"{found[1]} {(found[2] or '').rstrip('0:.')}"
    found = re.fullmatch(r"0*(\d+)(?:\.0*)?", text.strip())
    return text if found is None else found[1]


def _are_long_numbers(column: Any, name: str) -> bool:
    """Whether some are whole numbers with more digits than a float can tell apart."""
    values = (v for v in as_objects(column, name).flat if isinstance(v, int | float))
    long = next((value for value in values if abs(value) >= 2**53), None)
    if isinstance(long, float):
        raise ValueError(
            f"`{name}` holds labels such as {long:.0f} as floats, which keep only 15 digits, so "
            "some may have merged. Read the column as text."
        )
    return long is not None


def _tidy(text: str) -> str:
    """Without the differences that nobody can see."""
    visible = unicodedata.normalize("NFC", text).replace("\u200b", "").replace("\ufeff", "")
    return " ".join(visible.split())


def _loose(text: str) -> str:
    plain = _MARKUP.sub(lambda found: found[1] or "", unicodedata.normalize("NFKC", text))
    return _tidy(plain).casefold().rstrip(".,; ").replace("’", "'") or text
