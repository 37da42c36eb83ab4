"""Latitudes and longitudes as charts and people write them."""

import re

_NUMBER = r"\d+(?:[.,]\d+)?"
_SIDE = r"[NSEW]|NORTH|SOUTH|EAST|WEST"
_SECONDS = r"[\"″”]|['′’´]{2}|SEC"  # noqa: RUF001
_ANGLE = re.compile(
    rf"(?P<before>{_SIDE}|[+\-−])? ?(?P<degrees>{_NUMBER}) ?(?:[°º˚*]|D(?:EG)?)?"
    rf"(?:(?:(?<=\D)|[:-]) ?(?P<minutes>{_NUMBER}) ?(?:['′’´]|MIN|(?P<m>M))?"  # noqa: RUF001
    # An S marks seconds only after an M that marks minutes. Otherwise it is south.
    rf"(?:(?:(?<=\D)|[:-]) ?(?P<seconds>{_NUMBER}) ?(?:{_SECONDS}|(?(m)S))?)?)?"
    rf" ?(?P<after>{_SIDE})?"
)


def angle_deg(text: str, compass: str) -> float | None:
    """Degrees, with minutes and seconds or not. `compass` is "NS" or "EW"."""
    if not (found := _ANGLE.fullmatch(" ".join(text.upper().removeprefix("'").split()))):
        return None
    side = (found["before"] or "")[:1] + (found["after"] or "")[:1]
    parts = [it.replace(",", ".") for it in found.group("degrees", "minutes", "seconds") if it]
    if len(parts) == 1 and side.isalpha():
        parts = _unpacked(parts[0], 2 if compass == "NS" else 3)
    values = list(map(float, parts))
    is_sound = all(map(str.isdigit, parts[:-1])) and all(it < 60 for it in values[1:])
    if side not in ("", "+", "-", "−", *compass) or not is_sound:
        return None
    size_deg = sum(it / 60.0**place for place, it in enumerate(values))
    return -size_deg if side in ("-", "−", "S", "W") else size_deg


def _unpacked(number: str, width: int) -> list[str]:
    """Aeronautical notices run the parts together, as 404539N and 1115337W."""
    digits = len(number.partition(".")[0]) - width
    if digits == 2:
        return [number[:width], number[width:]]
    if digits == 4:
        return [number[:width], number[width : width + 2], number[width + 2 :]]
    return [number]
