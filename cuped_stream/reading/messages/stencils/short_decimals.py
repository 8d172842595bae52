"""Decimals of up to eight characters, read with arithmetic on the word that holds each."""

import numpy as np

from cuped_stream.common.arrays import Floats, Hashes, Ints

_EACH_BYTE = np.uint64(0x0101010101010101)
_MINUS, _POINT, _ZERO = map(np.uint64, b"-.0")
# By the number of characters from the point on, which is 0 where there is no point.
_DIVISORS = np.array([1, *10.0 ** np.arange(8)])


def short_decimals(words: Hashes, lengths: Ints) -> Floats | None:
    """The numbers that the words spell, or None unless each is like -12.5 and fits its word.

    Each text must begin and end as a number does.
    """
    if lengths.max(initial=0) > 8:
        return None
    is_negative = words.astype(np.uint8) == _MINUS
    has_negatives = is_negative.any()
    if has_negatives:
        words, lengths = np.where(is_negative, words >> np.uint64(8), words), lengths - is_negative
    # Each digit becomes its value. The first is in the lowest byte, so the shift pads with zeros in front.
    digits = (words ^ _EACH_BYTE * _ZERO) << (64 - 8 * lengths).astype(np.uint64)
    point = _non_digits(digits)
    divisors = None
    if point.any():
        before_point = point - (point != 0)  # all the bits below the point, and none where there is no point
        has_several = (point & before_point).any()
        point_byte = point * (_POINT ^ _ZERO)
        if has_several or ((digits & point * np.uint64(0xFF)) != point_byte).any():
            return None
        digits ^= point_byte
        digits += (digits & before_point) * np.uint64(0xFF)  # moves what precedes the point up by one byte
        divisors = _DIVISORS.take(np.bitwise_count(-point & _EACH_BYTE))
    # Both numbers are exact, so their quotient is the float nearest to the text.
    numbers: Floats = _whole_numbers(digits).astype(float)
    if divisors is not None:
        numbers /= divisors
    return np.where(is_negative, -numbers, numbers) if has_negatives else numbers


def _non_digits(digits: Hashes) -> Hashes:
    """1 in each byte that is over 9. Adding 118 to such a byte sets its top bit, unless that was set."""
    return (((digits + _EACH_BYTE * np.uint64(118)) | digits) >> np.uint64(7)) & _EACH_BYTE


def _whole_numbers(digits: Hashes) -> Ints:
    """Joins each word's eight digits in place: into pairs, then into fours, and then into one number."""
    for bits, mask in ((8, 0x00FF00FF00FF00FF), (16, 0x0000FFFF0000FFFF), (32, 0xFFFFFFFF)):
        weight_of_first = 10 ** (bits // 8)
        digits *= np.uint64((weight_of_first << bits) + 1)
        digits >>= np.uint64(bits)
        digits &= np.uint64(mask)
    return digits.view(np.int64)
