const axis = { gridcolor: "#e9ecef", zerolinecolor: "#b9c0c8", linecolor: "#b9c0c8" };
const template = {
  layout: {
    font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: "#4a535e" },
    margin: { l: 72, r: 8, t: 28, b: 40 },
    hovermode: "x unified",
    hoverlabel: { namelength: -1 },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
    xaxis: { ...axis, type: "date" },
    yaxis: { ...axis, exponentformat: "none", separatethousands: true, automargin: true, ticklabelstandoff: 4, title: { standoff: 10 } },
  },
};
const config = {
  responsive: true,
  displaylogo: false,
  modeBarButtons: [["zoom2d", "pan2d", "resetScale2d", "toImage"]],
};
const figures = JSON.parse(document.getElementById("plot-data").textContent);
document.querySelectorAll(".plot").forEach((element, index) => {
  const { data, layout } = figures[index];
  element.style.height = `${layout.height ?? 300}px`;
  Plotly.newPlot(element, data, { ...layout, template }, config);
});
