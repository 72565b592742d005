"""JSON's numbers as floats, correctly rounded or not at all.

A short one takes one exact operation (Clinger, 1990). Others go by their product with 128 bits of a power of
ten (Eisel and Lemire, "Number parsing at a gigabyte per second", 2021), unless that leaves a doubt.
"""

import numpy as np

from streamfilter.compile.hints import unsigned
from streamfilter.compile.jit import inline, inner
from streamfilter.engine.layout import Bytes
from streamfilter.kernels.layout import Array

UNUSUAL = -1  # in place of a position: the general decoder must look at this message

_MOST_DIGITS = 19  # that 64 bits hold
_MOST_EXPONENT = 280  # so that no result is subnormal or infinite
_EXACT_EXPONENT = 22
_EXACT = 2**53
_ZERO, _MINUS, _PLUS, _POINT, _E = b"0-+.e"


def _power(exponent: int) -> tuple[int, int, int, int]:
    """A row of `POWERS`."""
    shifted = (10**exponent << 128) if exponent >= 0 else (1 << 1200) // 10**-exponent
    top = shifted >> (shifted.bit_length() - 128)
    binary = shifted.bit_length() - 1 - (128 if exponent >= 0 else 1200)
    return (
        top >> 64,
        top % 2**64,
        binary + 1023,
        int(np.float64(10 ** min(abs(exponent), 22)).view(np.uint64)),
    )


#: For each power of ten: its first 128 bits, rounded down; its biased binary exponent; and if it is exact as
#: a float, the bits of that or of its inverse.
POWERS = np.array([_power(each) for each in range(-_MOST_EXPONENT, _MOST_EXPONENT + 1)], np.uint64)


@inline
def _product(left: np.uint64, right: np.uint64) -> tuple[np.uint64, np.uint64]:
    """Its high and low 64 bits."""
    half, mask = np.uint64(32), np.uint64(0xFFFF_FFFF)
    first = (left >> half) * (right & mask) + ((left & mask) * (right & mask) >> half)
    second = (left & mask) * (right >> half) + (first & mask)
    return (left >> half) * (right >> half) + (first >> half) + (second >> half), left * right


@inline
def _nearest(digits: np.uint64, power: Array) -> float:
    """The float nearest to a positive number times a row of `POWERS`, or NaN in case of doubt."""
    one, low_nine, shift = np.uint64(1), np.uint64(0x1FF), np.uint64(0)
    for step in range(5, -1, -1):
        width = one << np.uint64(step)
        if not digits >> (np.uint64(64) - width):
            digits, shift = digits << width, shift + width
    high, low = _product(digits, power[0])
    if high & low_nine == low_nine and low + digits < low:  # what was cut off the power might carry
        more, rest = _product(digits, power[1])
        low += more
        high += np.uint64(low < more)
        if high & low_nine == low_nine and not ~low and rest + digits < rest:
            return np.nan
    top = high >> np.uint64(63)
    mantissa = high >> (top + np.uint64(9))  # 54 bits
    if not low and not high & low_nine and mantissa & np.uint64(3) == one:  # it might be a tie
        return np.nan
    # The leading bit adds one to the exponent, and so does a carry from rounding.
    exponent = power[2] + top + np.uint64(62) - shift
    return np.uint64((exponent << np.uint64(52)) + ((mantissa + one) >> one)).view(np.float64)


@inline
def _digits(text: Bytes, at: int, end: int, number: np.uint64) -> tuple[int, np.uint64]:
    """Append a run of digits to `number`, which may wrap. Returns where the run ends."""
    while at < end and _ZERO <= text[unsigned(at)] <= _ZERO + 9:
        number = number * np.uint64(10) + np.uint64(text[unsigned(at)] - _ZERO)
        at += 1
    return at, number


@inner
def json_number(text: Bytes, at: int, end: int, powers: Array) -> tuple[int, float]:
    """Where the number at `at` ends, or UNUSUAL if none is there; and its value, or NaN if that is hard."""
    negative = at < end and text[unsigned(at)] == _MINUS
    first = at + negative
    at, digits = _digits(text, first, end, np.uint64(0))
    count, exponent, whole = at - first, 0, True
    if not count or (count > 1 and text[unsigned(first)] == _ZERO):
        return UNUSUAL, np.nan
    if at < end and text[unsigned(at)] == _POINT:
        first = at = at + 1
        while not digits and count == 1 and at < end and text[unsigned(at)] == _ZERO:
            at += 1
        count -= at if digits or count > 1 else at + 1  # leading zeros do not count
        at, digits = _digits(text, at, end, digits)
        count, exponent, whole = count + at, first - at, False
        if at == first:
            return UNUSUAL, np.nan
    if at < end and text[unsigned(at)] | 0x20 == _E:
        sign = text[unsigned(at + 1)] if at + 1 < end else _ZERO
        first = at + (2 if sign in (_MINUS, _PLUS) else 1)
        at, written = _digits(text, first, end, np.uint64(0))
        if not 0 < at - first <= 4:
            return UNUSUAL, np.nan
        exponent, whole = exponent + np.int64(written) * (-1 if sign == _MINUS else 1), False  # type: ignore[assignment]
    short = digits <= np.uint64(_EXACT)
    # A counter keeps all the digits of a large whole number.
    if count > _MOST_DIGITS or abs(exponent) > _MOST_EXPONENT or (whole and not short):
        return at, np.nan
    power = powers[unsigned(exponent + _MOST_EXPONENT)]
    if not digits or (short and abs(exponent) <= _EXACT_EXPONENT):
        scale = np.uint64(power[3]).view(np.float64)
        value = float(digits * scale if exponent >= 0 else digits / scale)
    else:
        value = _nearest(digits, power)
    return at, -value if negative and (value or not whole) else value
