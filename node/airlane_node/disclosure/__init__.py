"""What each privacy setting publishes and answers."""

from enum import StrEnum


class Privacy(StrEnum):
    """Here, so that the command line can offer the choices without loading the rest."""

    OPEN = "open"
    BLURRED = "blurred"
    SEALED = "sealed"
    PRIVATE = "private"


_OLDER = "It is kept for older federations, and hides less than `private`."
_SHOWN = {
    Privacy.OPEN: (
        "Every member can see each flight's exact times in each lane. From those, a rival can work "
        "out every route, and a delivery's address to about 50 m. In return, members "
        "can check the authority's work themselves. To hide routes, choose `private`."
    ),
    Privacy.PRIVATE: (
        "Members see no one else's flights, only how many bookings are made. A rival learns that "
        "a time is taken when its own request is delayed or refused, and has a budget for such "
        "requests. One that fills a quiet sky with false flights could work out half of the "
        "routes. Only the administrator and a regulator can check the authority's work."
    ),
    Privacy.BLURRED: (
        "Every member can see where and about when each flight launches, and its speed. Its "
        f"destination is hidden among decoys. {_OLDER}"
    ),
    Privacy.SEALED: (
        "Members see no one else's flights, but may ask for free launch times. In light traffic, a "
        f"rival can work out most routes from the answers. {_OLDER}"
    ),
}


def shown_to_rivals(privacy: Privacy) -> str:
    return (
        f"{_SHOWN[privacy]} Rivals never see an operator, an aircraft or a purpose. They do see "
        "closures, and the airspace round an aircraft that is off its plan."
    )
