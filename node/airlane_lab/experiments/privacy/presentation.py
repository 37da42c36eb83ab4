"""The privacy experiment's tables and charts."""

from airlane_core.display import charts
from airlane_core.display.charts import Json
from airlane_lab.experiments.findings import Table, series, shown
from airlane_lab.experiments.privacy.traffic import LEVELS

_PICKERS = {"authority_picks": "authority", "client_picks": "client"}
# The aim: no more than this percentage of routes rebuilt, nor of flights lost.
_AIM = 10


def _percent(share: Json) -> Json:
    return {name: 100 * value for name, value in share.items()}


def _cells(figures: Json, *names: str) -> list[str]:
    return [shown(_percent(figures[name]), 0) for name in names]


def _setting(row: Json) -> str:
    text = f"{row['decoys']:g} decoys, grid {row['grid_s']:g} s, batch {row['batch_s']:g} s"
    return f"{text} (shipped)" if row["shipped"] else text


def tables(document: Json) -> list[Table]:
    shares = "routes_rebuilt", "destinations_guessed", "destination_chance", "flights_lost"
    headings = "Setting", "Traffic", "Routes", "Destinations", "Chance", "Flights lost", "Probes"
    rows = [
        (name, level, *(f"{100 * it[share]:.1f}" for share in shares), f"{it['probes']:.0f}")
        for name, levels in document["settings"].items()
        for level, it in levels.items()
    ]
    best = dict(document["recommended"])
    title = f"Recommended: {best.pop('setting')}, at the worst traffic, lead and attacker"
    percents = [(name.replace("_", " "), f"{100 * it:.1f}") for name, it in best.items()]
    found = [
        Table("Each setting against the best attack that is known on it", headings, rows),
        _attacks_table(document),
        Table(title, ("Figure", "Percent"), percents),
    ]
    return found + _sweep_tables(document) if "light" in document else found


def _attacks_table(document: Json) -> Table:
    shares = {
        "routes_rebuilt": "Routes",
        "addresses_placed": "Addresses",
        "flights_lost": "Flights lost",
    }
    shares = {name: it for name, it in shares.items() if name in document["recommended"]}
    counts = {
        "rival_flights": "Rivals' flights",
        "probes": "Probes",
        "false_flights": "False flights",
    }
    rows = [
        (
            *(it["traffic"], it["lead"], it["attacker"]),
            *(f"{100 * it[name]:.1f}" for name in shares),
            *(f"{it[name]:,.0f}" for name in counts),
        )
        for it in document["attacks"]
    ]
    headings = "Traffic", "Lead", "Attacker", *shares.values(), *counts.values()
    return Table("Private, by how far ahead flights are booked", headings, rows)


def _sweep_tables(document: Json) -> list[Table]:
    def rows(mode: str) -> list[tuple[str, Json]]:
        return [(level, row) for level in LEVELS for row in document[level][mode]]

    return [
        Table(
            "Open. Chance is knowing each launch and guessing its destination",
            ("Traffic", "Routes", "Site pairs", "Launch sites", "Chance"),
            [
                (level, *_cells(document[level]["open"], "routes", "pairs", "origins", "chance"))
                for level in LEVELS
            ],
        ),
        Table(
            "Blurred, only read. The authority picks the time, or a client from its windows",
            ("Traffic", "Setting", "Picker", "Routes", "Site pairs", "Flights lost"),
            [
                (level, _setting(row), who, *_cells(row[key], "routes", "pairs", "flights_lost"))
                for level, row in rows("blurred")
                for key, who in _PICKERS.items()
            ],
        ),
        Table(
            "Sealed, with the exact windows of the first release",
            ("Traffic", "Queries a minute", "Routes", "Site pairs", "Launch sites"),
            [
                (level, str(row["queries_per_minute"]), *_cells(row, "routes", "pairs", "origins"))
                for level, row in rows("sealed")
            ],
        ),
    ]


def figures(document: Json) -> dict[str, Json]:
    settings = document["settings"]
    bars = []
    for level in LEVELS:
        percents = [100 * it[level]["routes_rebuilt"] for it in settings.values()]
        bars.append({"type": "bar", "name": level, "x": list(settings), "y": percents})
    rebuilt = charts.axis("Routes rebuilt (%)", range=[0, 105])
    found = {"settings": charts.figure(bars, xaxis=charts.axis(""), yaxis=rebuilt, height=460)}
    if "light" not in document:
        return found
    aim = charts.areas("aim", [[(0, 0), (_AIM, 0), (_AIM, _AIM), (0, _AIM)]], charts.GREY, 0.3)
    budgets = [row["queries_per_minute"] for row in document["light"]["sealed"]]
    return found | {
        "trade_off": charts.figure(
            [*(_points(document, level, key) for level in LEVELS for key in _PICKERS), aim],
            xaxis=charts.axis("Blurred: flights lost (%). A star is the shipped setting"),
            yaxis=rebuilt,
            height=460,
        ),
        "sealed": charts.figure(
            [
                series(level, budgets, [_percent(it["routes"]) for it in document[level]["sealed"]])
                for level in LEVELS
            ],
            xaxis=charts.axis("Sealed: queries a minute", type="log", tickvals=budgets),
            yaxis=rebuilt,
            height=460,
        ),
    }


def _points(document: Json, level: str, picker: str) -> Json:
    rows = document[level]["blurred"]
    lost = [100 * row[picker]["flights_lost"]["mean"] for row in rows]
    rebuilt = [_percent(row[picker]["routes"]) for row in rows]
    return series(f"{level}, {_PICKERS[picker]} picks", lost, rebuilt) | {
        "mode": "markers",
        "text": list(map(_setting, rows)),
        "marker": {
            "symbol": ["star" if row["shipped"] else "circle" for row in rows],
            "size": [15 if row["shipped"] else 8 for row in rows],
        },
    }
