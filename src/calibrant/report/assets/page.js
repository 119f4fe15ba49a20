const waiting = [...document.querySelectorAll(".plot")];

function drawNext() {
  const box = waiting.shift();
  const { data, layout } = JSON.parse(box.firstElementChild.textContent);
  box.replaceChildren();
  Plotly.newPlot(box, data, layout, {
    responsive: true,
    displaylogo: false,
    // Named one by one, because Plotly's own set has a button that uploads the figure.
    modeBarButtons: [["toImage", "resetScale2d"]],
    toImageButtonOptions: { format: "svg" },
  });
}

// A few at a time, so that a page of a hundred figures can be read while they are drawn.
function drawSome() {
  for (let count = 0; count < 12 && waiting.length; count++) drawNext();
  if (waiting.length) setTimeout(drawSome);
}

addEventListener("beforeprint", () => {
  while (waiting.length) drawNext();
});
drawSome();
