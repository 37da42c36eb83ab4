"""Zones as their publishers write them."""

import shapely

from support.street_plans import degrees, feature


def box(west_m, south_m, east_m, north_m):
    return degrees(shapely.box(west_m, south_m, east_m, north_m).exterior.coords)


def ed318(ring, lower=None, upper=None, reference="AGL", uom="m", **properties):
    zone = feature("Polygon", [ring], **{"type": "PROHIBITED"} | properties)
    zone["geometry"]["layer"] = {
        "lower": lower,
        "lowerReference": reference,
        "upper": upper,
        "upperReference": reference,
        "uom": uom,
    }
    return zone


def kml(body, prolog=""):
    return f'{prolog}<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{body}</Document></kml>'


def placemark(ring, name="Zone"):
    corners = " ".join(f"{x},{y},0" for x, y in ring)
    return (
        f"<Placemark><name>{name}</name><Polygon><outerBoundaryIs><LinearRing><coordinates>"
        f"{corners}</coordinates></LinearRing></outerBoundaryIs></Polygon></Placemark>"
    )
