"use strict";

for (const [id, figure] of Object.entries(JSON.parse(document.getElementById("figures").textContent))) {
  Plotly.newPlot(id, figure.data, figure.layout, { responsive: true, displaylogo: false, showSendToCloud: false });
}
