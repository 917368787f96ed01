"""What the words above a table's numbers say of its columns."""

import re
from collections.abc import Iterator

from fastrwa.structure.readers.rows import DELIMITERS, NUMBER, Row, split
from fastrwa.structure.readers.spectral_units import FACTOR, NOT_A_LENGTH, has_word, is_unit, lowered, without_units

_EPS = r"(e|eps|epsilon|ε|ϵ|(rel|relative)?permittivity|dielectric(function|constant)?)"
_RELATIVE_EPS = rf"{_EPS}r?"
_INDEX = r"(n|(refractive)?index)"
_REAL, _IMAGINARY = r"(re|real|realpart(of)?)", r"(im|imag|imaginary|imaginarypart(of)?)"
# Each quantity, as its name is spelled once all but letters, digits and primes is dropped.
_QUANTITIES = {
    "n": rf"n|n?(refractive|refr?)?index(ofrefraction)?n?|{_REAL}{_INDEX}|{_INDEX}{_REAL}|n'|nr",
    "k": rf"k|κ|kappa|k?extinction(coefficient|coeff?)?[kκ]?|{_IMAGINARY}{_INDEX}|{_INDEX}{_IMAGINARY}|n''|ni",
    "eps1": rf"{_RELATIVE_EPS}(1|'|p|prime|{_REAL})|{_REAL}{_RELATIVE_EPS}|(?!e$){_RELATIVE_EPS}",
    "eps2": rf"{_RELATIVE_EPS}(2|''|pp|doubleprime|{_IMAGINARY})|{_IMAGINARY}{_RELATIVE_EPS}|{_EPS}i",
    "delta": r"delta|δ",  # of X-ray tables, n = 1 - δ + iβ; beside Ψ it is an angle, which is why it needs β
    "beta": r"beta|β",
}
QUANTITIES = tuple(_QUANTITIES)
PAIRS = (("n", "k"), ("eps1", "eps2"), ("delta", "beta"))  # each fixes the material, and an earlier one is preferred
_WAVELENGTH_ABROAD = r"wellenl(ä|ae)nge|long[a-z]+ d(e |')onde?a?|lunghezza d'onda|длина волны|波长|波長|파장"
AXIS_WORDS = rf"wl|wvl|wave[ _]?lengths?|wavelen|(lambda|lam|λ)0?|{_WAVELENGTH_ABROAD}|{NOT_A_LENGTH}"
# Signs that turn a quantity into another: a share, a change, an error, a modulus or a root of it.
_OPERATOR = r"^-|[%∂∆±|√]"
# Beside a whole pair these columns cannot be passed over: a permeability, or the constants along another axis.
_FURTHER_CONSTANT = (
    rf"({_REAL}|{_IMAGINARY})?(mu|μ|(rel|relative)?permeability)r?(1|2|'|''|i|{_REAL}|{_IMAGINARY})?"
    rf"|(n|k|{_EPS}[12]?)(o|e|x|y|z|xx|yy|zz|xy|par\w*|perp\w*|(extra)?ord\w*)[12]?"
)

_PERMITTIVITY = r"permittivit\w+|dielectric[ _](function|constant)s?|eps(ilon)?\w{0,4}|ε\w?|e1\W*e2"
# Words of a title which say that the numbers below are something else than n and k.
_OTHER_DATA = (
    rf"{_PERMITTIVITY}|psi|ψ|delta|δ|beta|β|reflect\w+|transmi\w+|absor[bp]\w+|alpha|α|conductivity|susceptibility"
    r"|permeability|extraordinary|birefringen\w+|[ub]n?iaxial|group index|f1\W+f2|n_?o\W+(and )?n_?e|r(\W+| and )t"
)
_N_AND_K = r"n(\W*|\W+and\W+|\W+i)k"
# Words that turn a quantity into another, so that "n err" is not the n of a sample called "err".
_NOT_A_SAMPLE = r"d|δ|delta|err\w*|std\w*|sd|σ|sigma|unc\w*|log\w*|ln|min|max|diff\w*|deriv\w*|slope|deg\w*"
_FILLER = r"(in|is|are|units?|of|the|vacuum|air|\W)*"


def column_role(name: str) -> str | None:
    """One of `QUANTITIES`; "real" or "imag" of an unnamed one; "axis" for the spectral column; or None."""
    text = re.sub(r"[(\[](-|1|a\.? ?u\.?|unitless|dimensionless)[)\]]", "", lowered(name))
    symbol = re.sub(r"(?<=[\w'])[(\[](λ|lambda|ω|omega|w)[)\]]", "", text)  # n(λ) is n
    letters = re.sub(r"[^\w']|_", "", symbol.replace("\\varepsilon", "eps"))
    if not re.search(_OPERATOR, text):
        for role, pattern in (_QUANTITIES | {"real": _REAL, "imag": _IMAGINARY}).items():
            if re.fullmatch(pattern, letters):
                return role
    # "alpha (1/cm)" and "50 nm film" have units too.
    is_bare = len(without_units(text)[1]) == 1 and is_unit(re.sub(r"^\W*[efvlwx](?![^\W_])", "", text))
    return "axis" if has_word(AXIS_WORDS, text) or is_bare or text == "e" else None


def is_further_constant(name: str) -> bool:
    return not column_role(name) and bool(re.fullmatch(_FURTHER_CONSTANT, re.sub(r"[^\w']|_", "", lowered(name))))


def column_roles(names: list[str]) -> list[str | None]:
    """As `column_role`, and with a sample's name that both of a pair carry, as in "n, Si" and "k, Si"."""
    roles = [column_role(name) for name in names]
    if any(set(pair) <= set(roles) for pair in PAIRS):
        return roles
    readings = [set() if role else set(_with_sample(name)) for name, role in zip(names, roles, strict=True)]
    every = set().union(*readings)
    for index, reading in enumerate(readings):
        for role, sample in reading:
            if any(role in pair and {(other, sample) for other in pair} <= every for pair in PAIRS):
                roles[index] = role
    return roles


def _with_sample(name: str) -> Iterator[tuple[str, str]]:
    """Each way to read a name as a quantity and a sample."""
    text = lowered(name).strip()
    for gap in re.finditer(r"[\s,_:(\[.-]+", text):
        before, after = text[: gap.start()], text[gap.end() :].rstrip(")]")
        for quantity, sample in ((before, after), (after, before)):
            is_plain = not (
                FACTOR.search(sample) or "%" in sample or has_word(_NOT_A_SAMPLE, sample) or is_unit(sample)
            )
            if sample and is_plain and (role := column_role(quantity)) in QUANTITIES:
                yield role, sample


def _splittings(row: Row) -> Iterator[list[str]]:
    """The ways to cut a line into names, which may be separated otherwise than the numbers are."""
    text = re.sub(
        r"^\W*(columns?|cols?|format|data|fields|variables)\s*(are|:|=)\s*", "", row.text, flags=re.IGNORECASE
    )
    if text == row.text:
        yield row.cells
    text = text.lstrip("; ")
    for delimiter in DELIMITERS[:-1]:
        yield split(text, delimiter)
    yield split(re.sub(r"\s{2,}", "\t", text.strip()), "\t")
    yield split(text, " ")


def header_names(row: Row) -> list[str] | None:
    """The names in a header that is understood; None for another line."""
    if row.is_data:
        return None
    for cells in _splittings(row):
        roles = column_roles(cells) if len(cells) > 1 else []
        if "axis" in roles and set(roles) - {"axis", None}:
            return cells
    # Woollam's .mat files have a title, the unit, and then one of these words.
    kind = re.sub(r"[\W_]", "", lowered(row.text))
    return {"nk": ["", "n", "k"], "e1e2": ["", "eps1", "eps2"]}.get(kind)


def listed_names(rows: list[Row]) -> list[str] | None:
    """The names that lines such as "column 2: n" give."""
    found = (re.match(r"\W*col(?:umn)?\W*(\d{1,2})\s*[:=-]\s*(.+)", row.text, re.IGNORECASE) for row in rows)
    names = {int(match[1]): match[2].strip(" \t,;") for match in found if match}
    return [names.get(position, "") for position in range(min(1, *names), max(names) + 1)] if names else None


def unknown_names(row: Row, width: int) -> list[str] | None:
    """The names in a line that looks like the header of `width` columns, though no quantity in it is known."""
    for cells in _splittings(row):
        axis = next((index for index, cell in enumerate(cells) if column_role(cell) == "axis"), None)
        if axis is None or any(NUMBER.fullmatch(cell) for cell in cells):
            continue
        labels = [
            index
            for index, cell in enumerate(cells)
            if index != axis and (cell == "A" or not (is_unit(cell) or re.fullmatch(_FILLER, lowered(cell))))
        ]  # a lone A is an absorptance more often than Å
        if labels and width in (len(cells), 1 + sum(index > axis for index in labels)):
            return cells
    return None


def is_labels(row: Row, width: int) -> bool:
    """Whether the last line above `width` columns of numbers has a label for each."""
    if len(row.cells) == width and not row.is_comment:
        return True
    longest_symbol = 3  # as in "Rs" and "psi"; longer words are those of a sentence
    return any(
        len(cells) == width and all(cell.isalpha() and len(cell) <= longest_symbol for cell in cells[1:])
        for cells in _splittings(row)
        if not any(map(is_unit, cells[1:]))
    )


def names_other_data(rows: list[Row], width: int) -> Row | None:
    """The line of a title that speaks of other quantities, unless one speaks of n and k."""
    if width > 2 and any(has_word(_N_AND_K, lowered(row.text)) for row in rows):
        return None
    other = _OTHER_DATA + ("|extinction|^k$" if width == 2 else "")
    return next((row for row in rows if has_word(other, lowered(row.text).strip())), None)


def titled_pair(rows: list[Row]) -> tuple[str, str] | None:
    """What the columns "real" and "imag" are parts of, if the title says so."""
    title = lowered(" ".join(row.text for row in rows))
    is_index, is_permittivity = has_word(rf"index|{_N_AND_K}", title), has_word(_PERMITTIVITY, title)
    return None if is_index == is_permittivity else PAIRS[is_permittivity]
