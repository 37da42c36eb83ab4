"""Reading a trial's report."""

import json

from plotly.graph_objects import Figure

_PAINTED = """canvas => {
  const { left, top } = canvas.getBoundingClientRect(), { width, height } = canvas;
  const { data } = canvas.getContext("2d").getImageData(0, 0, width, height), found = [];
  for (let at = 0; at < width * height; at++)
    if (data[4 * at + 3]) found.push([left + at % width + 0.5, top + Math.floor(at / width) + 0.5]);
  return found;
}"""


def figures_in(path):
    """The page's figures, each checked against plotly's schema, since a browser ignores typos."""
    text = path.read_text("utf-8")
    figures, _ = json.JSONDecoder().raw_decode(text, text.rindex("drawPage(") + len("drawPage("))
    for figure in figures.values():
        Figure(figure)
    return figures


def aircraft(page):
    """The place in the window of each pixel that the replay has painted."""
    return page.eval_on_selector("#aircraft", _PAINTED)
