"use strict";

async function drawPage(figures, afterwards) {
  const config = {
    responsive: true,
    displaylogo: false,
    // Named one by one, so that no button that uploads a chart can appear.
    modeBarButtons: [["toImage"]],
  };
  const flat = [["zoom2d", "pan2d", "zoomIn2d", "zoomOut2d", "resetScale2d", "toImage"]];
  for (const [id, { data, layout }] of Object.entries(figures)) {
    await Plotly.newPlot(id, data, layout, layout.scene ? config : { ...config, modeBarButtons: flat });
  }
  afterwards();
  document.body.dataset.ready = "true";
}
