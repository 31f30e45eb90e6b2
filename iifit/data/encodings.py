"""Text in whatever encoding it was saved."""

import codecs

SNIFFED = 400  # bytes, in which the zeros of UTF-16 show


def decode(raw: bytes) -> str:
    """Text from Unicode, or from a legacy code page, whose digits are ASCII in any case."""
    text = decode_unicode(raw)
    return raw.decode("cp1252", errors="replace") if text is None else text


def decode_unicode(raw: bytes) -> str | None:
    """Text from UTF-8, -16 or -32; None if it is in none of them."""
    for mark, encoding in (
        (codecs.BOM_UTF32_LE, "utf-32"),
        (codecs.BOM_UTF32_BE, "utf-32"),
        (codecs.BOM_UTF16_LE, "utf-16"),
        (codecs.BOM_UTF16_BE, "utf-16"),
    ):
        if raw.startswith(mark):
            return raw.decode(encoding, errors="replace")
    even = raw[:SNIFFED:2].count(0)
    odd = raw[1:SNIFFED:2].count(0)
    if max(even, odd) > len(raw[:SNIFFED]) // 4:
        return raw.decode("utf-16-be" if even > odd else "utf-16-le", errors="replace")
    try:
        return raw.decode("utf-8").lstrip("\ufeff")
    except UnicodeDecodeError:
        return None
