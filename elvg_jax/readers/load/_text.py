"""Load delimited text, using libraries to detect its encoding and its separator."""

import codecs
import csv
import io
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator

from charset_normalizer import from_bytes

from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_TABLE_ENTRIES
from elvg_jax.readers.load._sheet import MOST_TITLE_ROWS, Row, Sheet, plain, require_small

UTF_8 = "utf_8"
_WESTERN = [UTF_8, "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
# Korean is left out, or a Chinese or Japanese header over rows of numbers would be taken for it.
_OTHER_SCRIPTS = ["cp1251", "gb18030", "cp932", "cp950"]
# A word of another script is a run of such bytes, where a lone € or £ is not.
_WORD_OUTSIDE_ASCII = re.compile(rb"[\x80-\xff]{3}")
_SEPARATORS, _LONGEST_LINE = "\t;,| ", 1_000_000


def decoded(content: bytes, encoding: str | None) -> tuple[str, str]:
    """Return the decoded text and its encoding, which is detected unless it is given."""
    if encoding:
        tried = [codecs.lookup(encoding).name.removesuffix("-sig")]
    elif not content.isascii() and _WORD_OUTSIDE_ASCII.search(content):
        tried = _WESTERN + _OTHER_SCRIPTS
    else:
        tried = _WESTERN
    matches = from_bytes(content, 20, 4096, float("inf"), tried, preemptive_behaviour=False)
    # The library ranks by how much like prose the text is, which 25ΔRR is not.
    match = min(
        matches, key=lambda candidate: UTF_8 not in candidate.could_be_from_charset, default=None
    )
    if match is None or len(re.findall("[\x01-\x08\x0e-\x19]", str(match)[:1000])) > 10:
        kind = f"text in {encoding}" if encoding else "text, xlsx or Parquet, nor of a known kind"
        raise InputError(f"it is not {kind}: save it as CSV, or give --encoding")
    return plain(str(match)).rstrip("\x1a"), match.encoding


def separator_of(text: str) -> str:
    """Detect the separator from the largest set of similar lines, as titles and footers mislead."""
    alike = defaultdict(list)
    for line in filter(str.strip, text[:100_000].splitlines()[:200]):
        line = re.sub(r"\"[^\"]*\"|['\"]", "x", re.sub(" +", " ", line.strip(" ")))
        alike[sum(map(line.count, _SEPARATORS.strip(" ")))].append(line)
    lines = alike[max(alike, key=lambda marks: (marks + 1) * len(alike[marks]), default=0)]
    sniffer = csv.Sniffer()
    sniffer.preferred = list(_SEPARATORS)
    try:
        return sniffer.sniff("\n".join(lines[:20]), _SEPARATORS).delimiter
    except csv.Error:  # It has one column.
        return ","


def _rows(text: str, separator: str) -> Iterator[Row]:
    """Yield the numbered rows. A cell may span lines, but a stray quote spoils only its line."""
    spanning = filter(None, re.findall(r'"[^"\r\n]*+"|("[^"]*+)"?', text) if '"' in text else ())
    lines = io.StringIO(text, newline=None)
    is_stray = any(cell.count(separator) > 1 for cell in spanning)
    parts: Iterable[Iterable[str]] = (
        ([line.rstrip("\n")] for line in lines) if is_stray else [lines]
    )
    for before, part in enumerate(parts):
        reader = csv.reader(part, delimiter=separator, skipinitialspace=True)
        try:
            for row in reader:
                # Rules and Markdown's fences are no rows.
                if "".join(row).strip(" \t-:=`"):
                    yield before + reader.line_num, list(map(str.strip, row))
        except csv.Error as error:
            raise InputError(f"line {before + reader.line_num} is not CSV ({error})") from None


def sheet_of_text(text: str, separator: str) -> Sheet:
    require_small(max(text.count("\n"), text.count("\r")) - MOST_TITLE_ROWS)
    for start in range(0, len(text) - _LONGEST_LINE, _LONGEST_LINE):
        if all(text.find(end, start, start + _LONGEST_LINE) < 0 for end in "\n\r"):
            line = text.count("\n", 0, start) + 1
            raise InputError(f"line {line} is over the limit of {_LONGEST_LINE:,} characters")
    if separator != " " and text.count(separator) > MAX_TABLE_ENTRIES:
        raise InputError(f"it has more than the limit of {MAX_TABLE_ENTRIES:,} entries: split it")
    return Sheet("", "line", _rows(text, separator))
