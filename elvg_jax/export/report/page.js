"use strict";

const element = (id) => document.getElementById(id);
const figures = JSON.parse(element("figures").textContent);
const picturesOf = (control) => Object.keys(figures).filter((name) => element(name).dataset.control === control);
const config = { responsive: true, displaylogo: false, showSendToCloud: false };

// Plotly writes its ranges into what it is given, so each drawing starts from a copy.
function draw(name, data, layout) {
  return Plotly.react(name, structuredClone(data), structuredClone(layout), config);
}

function showExpiry() {
  const { selectedIndex, length } = element("expiry");
  element("earlier").disabled = selectedIndex === 0;
  element("later").disabled = selectedIndex === length - 1;
  for (const name of picturesOf("expiry")) {
    const { data, layout } = figures[name];
    draw(name, data.filter((trace) => (trace.meta ?? selectedIndex) === selectedIndex), layout);
  }
}

function asMap({ data: [{ cmin, cmax, ...trace }], layout: { scene, ...layout } }) {
  return {
    data: [{ ...trace, type: "heatmap", zmin: cmin, zmax: cmax }],
    layout: { ...layout, xaxis: scene.xaxis, yaxis: scene.yaxis, margin: { t: 56, r: 0 } },
  };
}

function showSurfaces() {
  for (const name of picturesOf("view")) {
    const { data, layout } = element("view").value === "surface" ? figures[name] : asMap(figures[name]);
    draw(name, data, layout);
  }
}

for (const [id, step] of [["earlier", -1], ["later", 1]]) {
  element(id).addEventListener("click", () => {
    element("expiry").selectedIndex += step;
    showExpiry();
  });
}
element("expiry").addEventListener("change", showExpiry);
element("view").addEventListener("change", showSurfaces);

// Remote desktops often have no WebGL, which 3D needs.
if (!document.createElement("canvas").getContext("webgl")) {
  element("view").value = "heatmap";
  element("view").disabled = true;
}
showExpiry();
for (const name of picturesOf("")) draw(name, figures[name].data, figures[name].layout);
showSurfaces();
