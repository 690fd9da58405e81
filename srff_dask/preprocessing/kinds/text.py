"""Free text is encoded as the TF-IDF of its hashed tokens, projected on a few directions.

A text's tokens are its words, their first four letters, and pairs of adjacent words. In a script
without spaces each character is a word, and triples count too. A token's value is √count times its
inverse document frequency, and each text is then scaled to length 1.

Without a target, the directions are the leading singular ones. A model replaces them with the
coefficients of a linear model of its target, of which there is one for each fold. A text's own
hash picks its fold, and that fold's coefficients were fitted on the other folds alone. So no score
has ever seen the target of its own row, in training or afterwards.
"""

import base64
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from srff_dask.io.cells import is_missing_word
from srff_dask.preprocessing.column import (
    LABEL,
    LINE,
    MISSING_MARK,
    Column,
    Place,
    Quantity,
    Sampled,
    missing_described,
    write_measured,
)
from srff_dask.preprocessing.kinds.left_out import LeftOut, is_named_as_id
from srff_dask.preprocessing.spellings import spellings

# Fewer texts than this do not show what kind they are.
_FEWEST_TEXTS = 20
# Free text has at least this many words a cell on average, where a name has two.
_FEWEST_WORDS = 2.5
# On average, at least this many of a cell's words must occur in other cells too.
_FEWEST_SHARED = 1.0
# A word in this share of the cells, as in "Order number 123", tells none apart and does not count.
_BOILERPLATE_SHARE = 0.9
# Whether a column is free text is judged on at most this many distinct texts.
_JUDGED_TEXTS = 1024
# The vocabulary and the singular directions are fitted on at most this many.
_FITTED_TEXTS = 4096
# The vocabulary keeps this many of the commonest tokens.
_MOST_TOKENS = 4096
# The TF-IDF is projected on this many singular directions.
_DIRECTIONS = 32
# The subspace iteration that finds them takes this many steps.
_SUBSPACE_STEPS = 4
# Only this many characters of a text are read.
_LONGEST_TEXT = 10_000
# Texts are tokenised in batches of about this many characters, which bounds the memory.
_BATCH_CHARACTERS = 2**19
# So many first letters stand in for a word's stem, in any language.
_STEM_LETTERS = 4
# An inverse document frequency is stored in steps of this size, as one byte.
_IDF_STEP = 1 / 16

# A character separates words, continues one, is a word of a script without spaces, or is a sign.
_SPACE, _LETTER, _UNSPACED, _SIGN = range(4)
# These run from Thai to Myanmar, and then are Khmer, Japanese and Chinese, Korean, and rare Han.
_UNSPACED_SCRIPTS = [(0xE00, 0x109F), (0x1780, 0x17FF), (0x3040, 0x9FFF), (0xAC00, 0xD7AF)]
_UNSPACED_SCRIPTS += [(0x20000, 0x3FFFF)]


class Tokens(NamedTuple):
    """`Tokens` holds the hashed tokens of some texts.

    Attributes:
        counts: a CSR matrix with a row for each text, and a column for each 31-bit hash.
        n_words: the number of words and signs in each text.
        identities: a 31-bit hash of each text, which ignores its case and its spacing.
    """

    counts: Any
    n_words: np.ndarray
    identities: np.ndarray


def tokens_of(texts: Sequence[str]) -> Tokens:
    """Return the hashed tokens of these texts, which are the same on any machine."""
    import scipy.sparse

    parts, n_words = [], []
    for batch in _batches([text[:_LONGEST_TEXT] for text in texts]):
        rows, hashes, count = _hashed([unicodedata.normalize("NFKC", t).casefold() for t in batch])
        # A key is the text's position above the token's 31-bit hash.
        # Sorting one key is several times as fast as letting SciPy sum the duplicates.
        keys, counts = np.unique(rows << 31 | hashes, return_counts=True)
        edges = np.searchsorted(keys, np.arange(len(batch) + 1) << 31)
        own = counts.astype(np.float32), (keys & 2**31 - 1).astype(np.int32), edges.astype(np.int32)
        parts.append(scipy.sparse.csr_array(own, shape=(len(batch), 2**31 - 1)))
        n_words.append(count)
    matrix = scipy.sparse.vstack(parts, format="csr")
    # A text's identity is a hash of the sum of its distinct tokens' hashes.
    totals = np.append(np.uint64(0), np.cumsum(matrix.indices, dtype=np.uint64))
    return Tokens(matrix, np.concatenate(n_words), _shortened(np.diff(totals[matrix.indptr])))


def _batches(texts: list[str]) -> list[list[str]]:
    """Cut the texts into runs whose tokens take a bounded amount of memory."""
    ends = np.cumsum([len(text) + 1 for text in texts]) // _BATCH_CHARACTERS
    cuts = (np.flatnonzero(np.diff(ends)) + 1).tolist()
    return [texts[start:stop] for start, stop in pairwise([0, *cuts, len(texts)])]


def _hashed(texts: Sequence[str]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each token's text (as a position) and hash, and the number of words in each text.

    All texts are joined into one array of code points, so that no Python loop runs over words.
    """
    joined = " ".join([*texts, ""]).encode("utf-32-le", "surrogatepass")
    codes = np.frombuffer(joined, "<u4")
    present = np.flatnonzero(np.bincount(codes))
    table = np.zeros(codes.max(initial=0) + 1, np.uint8)
    table[present] = list(map(_class_of, present.tolist()))
    classes = table[codes]
    continues = (classes == _LETTER) & (np.roll(classes, 1) == _LETTER)
    firsts = np.flatnonzero((classes != _SPACE) & ~continues)
    stops = np.flatnonzero((classes != _SPACE) & ~np.roll(continues, -1)) + 1
    # A word's hash is the sum of a hash of each of its characters with its place in the word.
    # A code point takes 21 bits.
    places = np.arange(len(codes))
    places -= np.maximum.accumulate(places * ~continues)
    sums = np.append(np.uint64(0), np.cumsum(_mixed((places << 21 | codes).astype(np.uint64))))
    words = sums[stops] - sums[firsts]
    rows = np.searchsorted(np.cumsum([len(text) + 1 for text in texts]), firsts, side="right")
    is_long, is_pair = stops - firsts >= _STEM_LETTERS, rows[1:] == rows[:-1]
    # Inverting the bits keeps a stem apart from the whole word with the same letters.
    stems = ~(sums[firsts[is_long] + _STEM_LETTERS] - sums[firsts[is_long]])
    pairs = _mixed(words[:-1]) + words[1:]
    is_triple = is_pair[1:] & is_pair[:-1] & (classes[firsts[1:-1]] == _UNSPACED)
    triples = _mixed(pairs[:-1][is_triple]) + words[2:][is_triple]
    owners = np.concatenate([rows, rows[is_long], rows[1:][is_pair], rows[2:][is_triple]])
    hashes = _shortened(np.concatenate([words, stems, pairs[is_pair], triples]))
    return owners, hashes, np.bincount(rows, minlength=len(texts))


def _mixed(values: np.ndarray) -> np.ndarray:
    """Return a hash of each 64-bit number, by the last steps of SplitMix64."""
    values = (values ^ values >> 30) * 0xBF58476D1CE4E5B9
    values = (values ^ values >> 27) * 0x94D049BB133111EB
    return values ^ values >> 31


def _shortened(values: np.ndarray) -> np.ndarray:
    """Return a 31-bit hash of each 64-bit number."""
    return (_mixed(values) % (2**31 - 1)).astype(np.int64)


@lru_cache(maxsize=2**16)
def _class_of(code: int) -> int:
    """Classify a character. One that this Python does not know yet is a sign, as an emoji is."""
    category = unicodedata.category(chr(code))
    if any(low <= code <= high for low, high in _UNSPACED_SCRIPTS):
        return _UNSPACED
    if category[0] == "Z" or category in ("Cc", "Cf"):
        return _SPACE
    return _LETTER if category[0] in "LMN" else _SIGN


def words_of(text: str) -> list[str]:
    """Return the words of a text as a reader counts them, without numbers and codes.

    A script without spaces is cut into pairs of characters, which is about the length of its words.
    """
    words: list[str] = []
    for piece in text[:_LONGEST_TEXT].split():
        unspaced = "" if piece.isascii() else [c for c in piece if _class_of(ord(c)) == _UNSPACED]
        if unspaced:
            words += ("".join(unspaced[i : i + 2]) for i in range(0, len(unspaced), 2))
        elif any(map(str.isalpha, piece)) and not (
            piece.isupper() and any(map(str.isdigit, piece))
        ):
            words.append(piece.casefold().strip(".,;:!?\"'()"))
    return words


def texts_in(cells: np.ndarray) -> tuple[list[str], np.ndarray]:
    """Return the distinct texts, with "" for a missing one, and each row's position among them."""
    found, owners = spellings(cells)
    return ["" if not t or is_missing_word(t) else t[:_LONGEST_TEXT] for t in found], owners


def _strided(texts: list[str], most: int) -> list[str]:
    """Return at most `most` of the texts, taken at even steps."""
    return texts[:: -(-len(texts) // most) or 1]


def _is_prose(sample: Sampled) -> bool:
    """Return whether the cells are free text: of shared words, too varied to be categories."""
    if not sample.holds_objects or len(sample.words) < _FEWEST_TEXTS or is_named_as_id(sample.name):
        return False
    texts = list(map(words_of, _strided(list(sample.words), _JUDGED_TEXTS)))
    n_words, counts = np.mean(list(map(len, texts))), np.array(list(sample.words.values()))
    uses = Counter(word for words in texts for word in set(words)).values()
    n_shared = sum(count for count in uses if 1 < count < _BOILERPLATE_SHARE * len(texts)) / len(
        texts
    )
    # The share of values that occur once is the chance that the next is new (Good and Turing).
    # Only for a new value do words say more than a category would, so the words in new values
    # must come to at least one for each row.
    new_words = n_words * (counts == 1).sum() / counts.sum()
    return bool(n_words >= _FEWEST_WORDS and n_shared >= _FEWEST_SHARED and new_words >= 1)


def _packed(values: Any, dtype: str) -> str:
    """Return an array's bytes in this dtype as Base64 text, which `_unpacked` reads as 1-D."""
    return base64.b64encode(np.ascontiguousarray(values, dtype).tobytes()).decode()


def _unpacked(text: str, dtype: str) -> np.ndarray:
    return np.frombuffer(base64.b64decode(text), dtype)


@dataclass(frozen=True, repr=False)
class Text(Column):
    """A `Text` column encodes free text. Its arrays are saved as Base64, to keep the JSON small.

    The first reading is the square root of the number of words. Without a target (`n_folds` is 1),
    the share of unknown tokens and the projections on the singular directions follow. With one, the
    linear model's scores follow, and then, if some texts are `frequent`, a label for those.

    Attributes:
        vocabulary, idf: the sorted hashes of the tokens, and their inverse document frequencies.
        directions: the directions, quantised to int8, in shape (folds, tokens, directions).
        steps, offsets: flattened from shape (folds, directions). A text's projection is
            (TF-IDF @ directions) · steps + offsets, with the arrays of its fold.
        frequent: the `Tokens.identities` that are their own label. Other texts have the label 0.
        means, deviations: the mean and deviation of each reading, which scale it for a kernel.
    """

    kind = "text"
    stated_as = ("text",)
    reads_text = True
    is_text = True

    vocabulary: str
    idf: str
    gap_share: float = 0.0
    n_folds: int = 1
    directions: str = ""
    steps: tuple[float, ...] = ()
    offsets: tuple[float, ...] = ()
    frequent: str = ""
    means: tuple[float, ...] = ()
    deviations: tuple[float, ...] = ()

    @classmethod
    def fit(cls, sample: Sampled) -> Column | None:
        if sample.stated_type != "text" and (sample.stated_type or not _is_prose(sample)):
            return None
        tokens = tokens_of(_strided(list(sample.words), _FITTED_TEXTS))
        if not tokens.n_words.any():  # The cells hold only invisible characters.
            return LeftOut("empty")
        column = cls.of_vocabulary(tokens, _MOST_TOKENS)
        column = replace(column, gap_share=1 - sum(sample.words.values()) / len(sample.cells))
        directions = _singular_directions(column.tf_idf(tokens))
        return column.projecting(directions[None], np.zeros((1, directions.shape[1])), tokens)

    @classmethod
    def of_vocabulary(cls, tokens: Tokens, most: int) -> "Text":
        """Return a column that knows only the `most` commonest tokens that several texts have."""
        hashes, uses = np.unique(tokens.counts.indices, return_counts=True)
        kept = np.sort(np.argsort(-uses, kind="stable")[: min(most, (uses > 1).sum())])
        idf = 1 + np.log((1 + len(tokens.n_words)) / (1 + uses[kept]))
        return cls(
            _packed(hashes[kept], "<i4"), _packed(np.rint(idf / _IDF_STEP).clip(max=255), "u1")
        )

    def projecting(
        self, directions: np.ndarray, offsets: np.ndarray, tokens: Tokens, frequent: Any = ()
    ) -> "Text":
        """Return the column with these directions, and the readings' scales fitted on `tokens`.

        `directions` has shape (folds, tokens, directions), and `offsets` (folds, directions).
        `frequent` are the identities of the texts that get a label.
        """
        steps = np.maximum(abs(directions).max(axis=1, initial=0), 1e-30) / 127
        column = replace(
            self,
            n_folds=len(directions),
            directions=_packed(np.rint(directions / steps[:, None]), "i1"),
            steps=tuple(steps.ravel().tolist()),
            offsets=tuple(offsets.ravel().tolist()),
            frequent=_packed(frequent, "<i4"),
        )
        found = column._readings(tokens)[tokens.n_words > 0]
        means, deviations = found.mean(axis=0), found.std(axis=0)
        if len(directions) == 1 and (width := directions.shape[2]):
            # The projections share one scale, by the same formula as the items of `Vectors`.
            deviations[-width:] = np.linalg.norm(deviations[-width:]) / width**0.25
        return replace(column, means=tuple(means.tolist()), deviations=tuple(deviations.tolist()))

    @cached_property
    def _arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the vocabulary, the idf in units of `_IDF_STEP`, and the int8 directions."""
        vocabulary = _unpacked(self.vocabulary, "<i4")
        shape = self.n_folds, len(vocabulary), len(self.steps) // self.n_folds
        directions = _unpacked(self.directions, "i1").reshape(shape)
        return vocabulary, _unpacked(self.idf, "u1").astype(np.float64), directions

    def tf_idf(self, tokens: Tokens) -> Any:
        """Return a CSR matrix with a column for each known token, whose rows have length 1 or 0."""
        (vocabulary, idf, _), counts = self._arrays, tokens.counts
        places = np.searchsorted(vocabulary, counts.indices)
        is_known = np.append(vocabulary, -1)[places] == counts.indices
        places, edges = places[is_known], np.append(0, np.cumsum(is_known))[counts.indptr]
        # These are whole numbers, so their sums are exact, and the same in any block.
        squares = counts.data[is_known] * idf[places] ** 2
        lengths = np.diff(np.append(0, np.cumsum(squares))[edges])
        values = np.sqrt(squares / np.repeat(lengths, np.diff(edges)))
        return type(counts)((values, places, edges), shape=(counts.shape[0], len(vocabulary)))

    @property
    def readings(self) -> tuple[Quantity, ...]:
        items = range(len(self.steps) // self.n_folds)
        if self.n_folds == 1:
            names = [" unknown words", *(f"[{item}]" for item in items)]
        else:
            names = [f" score {item}" for item in items]
        labels = [Quantity(" repeated", LABEL)] if self.frequent else []
        return *(Quantity(name, LINE) for name in [" length", *names]), *labels

    def read(self, cells: np.ndarray, place: Place) -> np.ndarray:
        texts, owners = texts_in(cells)
        found = np.vstack([self._readings(tokens_of(batch)) for batch in _batches(texts)])
        # A text without words is a missing value.
        return np.where(found[:, :1] > 0, found, np.nan)[owners]

    def _readings(self, tokens: Tokens) -> np.ndarray:
        """Return shape (texts, readings), in the order that the class describes."""
        matrix, directions = self.tf_idf(tokens), self._arrays[2]
        folds = tokens.identities % self.n_folds
        projected = np.empty((len(folds), directions.shape[2]))
        for fold in np.unique(folds).tolist():
            projected[folds == fold] = matrix[folds == fold] @ directions[fold]
        steps, offsets = (np.reshape(a, (self.n_folds, -1)) for a in (self.steps, self.offsets))
        found = [np.sqrt(tokens.n_words), projected * steps[folds] + offsets[folds]]
        if self.n_folds == 1:
            n_tokens = np.diff(tokens.counts.indptr).clip(1)
            found.insert(1, 1 - np.diff(matrix.indptr) / n_tokens)
        if self.frequent:
            is_frequent = np.isin(tokens.identities, _unpacked(self.frequent, "<i4"))
            found.append(tokens.identities * is_frequent)
        return np.column_stack(found)

    @property
    def suffixes(self) -> tuple[str, ...]:
        names = tuple(reading.suffix for reading in self.readings)
        return (*names, MISSING_MARK) if self.gap_share else names

    @property
    def n_scaled(self) -> int:
        return len(self.means)

    def write(self, out: np.ndarray, readings: np.ndarray, is_scaled: bool) -> None:
        imputed = np.where(np.isnan(readings), self.means, readings)
        for i, (mean, deviation) in enumerate(zip(self.means, self.deviations, strict=True)):
            write_measured(out[:, i : i + 1], imputed[:, [i]], mean, deviation, is_scaled)
        out[:, len(self.means) :] = np.isnan(readings[:, :1])

    def describe(self) -> str:
        vocabulary, _, directions = self._arrays
        use = "scored by the target" if self.n_folds > 1 else f"in {directions.shape[2]} directions"
        return f"{len(vocabulary):,} hashed tokens, {use}" + missing_described(self.gap_share)


def _singular_directions(matrix: Any) -> np.ndarray:
    """Return the leading right singular vectors as columns, by subspace iteration."""
    count = min(_DIRECTIONS, *matrix.shape)
    # The basis is oversampled: it has more columns than are returned.
    basis = np.random.default_rng(0).standard_normal((matrix.shape[1], count + _DIRECTIONS // 2))
    for _ in range(_SUBSPACE_STEPS * bool(count)):
        basis = np.linalg.qr(matrix.T @ (matrix @ basis))[0]
    return basis @ np.linalg.svd(matrix @ basis, full_matrices=False)[2][:count].T
