"""Latitudes and longitudes as people write them, and as maps let them be copied."""

import re

from airlane_core.readers.spreadsheet import Row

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
_PAIR = re.compile(r"\(?(.+?)(?:[,;] |;|(?<=[NS])[, ]|,)([^,;]+?)\)?")


def coordinate_deg(row: Row, column: str, compass: str) -> float:
    if (found := _angle_deg(text := row.text(column), compass)) is not None:
        return found
    is_scientific = re.fullmatch(r"[+-]?\d[.,]\d+E[+-]\d\d", text)  # its E is not east
    if not is_scientific and re.search(r"\d\D*[NSEW°' ]|^[NSEW] ?\d", text):
        raise row.error(f"{text!r:.40} is not a {column}")
    return row.number(column, grouped=False)


def position_deg(text: str) -> tuple[float, float] | None:
    """A latitude and then a longitude, such as (48.2, 16.4) or 48°12'N 16°24'E."""
    if found := _PAIR.fullmatch(text.strip().upper()):
        latitude_deg, longitude_deg = _angle_deg(found[1], "NS"), _angle_deg(found[2], "EW")
        if latitude_deg is not None and longitude_deg is not None:
            return latitude_deg, longitude_deg
    return None


def _angle_deg(text: str, compass: str) -> float | None:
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
