"use strict";
const part = (id) => document.getElementById(id);
const data = JSON.parse(part("viewer").dataset.map), [rows, columns] = data.shape;
const canvas = part("map"), pen = canvas.getContext("2d"), picture = document.createElement("canvas");
const view = { zoom: 1, column: columns / 2, row: rows / 2 }; // the cell in the middle
const NO_VALUE = 65535, MOST_ZOOM = 64;
let layer, codes, size, dragged;

const bytes = (text) => Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
const short = (value, digits) => Number(value.toPrecision(digits)).toLocaleString("en", { maximumSignificantDigits: digits });
const valueAt = (cell) => layer.unit * Math.sinh(layer.least + layer.step * codes[cell]);
const cellSize = () => view.zoom * Math.min(size.width / columns, size.height / rows);

function chooseLayer() {
  layer = data.layers[part("layer").selectedIndex];
  codes = new Uint16Array(bytes(layer.codes).buffer);
  const colors = bytes(layer.colors), image = new ImageData(columns, rows), [low, high] = layer.limits ?? [];
  codes.forEach((code, cell) => {
    const shade = layer.classes ? code : Math.round(255 * Math.min(Math.max((valueAt(cell) - low) / (high - low), 0), 1));
    if (code !== NO_VALUE) image.data.set(colors.subarray(4 * shade, 4 * shade + 4), 4 * cell);
  });
  [picture.width, picture.height] = [columns, rows];
  picture.getContext("2d").putImageData(image, 0, 0);
  if (!layer.classes) part("ramp").getContext("2d").putImageData(new ImageData(new Uint8ClampedArray(colors), 256), 0, 0);
  const labels = layer.classes ?? [low, (low + high) / 2, high].map((end) => short(end, 3));
  const ends = labels.map((textContent) => Object.assign(document.createElement("span"), { textContent }));
  if (layer.classes) ends.forEach((end, k) => { end.style.borderColor = `rgb(${colors.subarray(4 * k, 4 * k + 3)})`; });
  part("ends").replaceChildren(...ends);
  part("ends").className = layer.classes ? "classes" : "";
  part("ramp").hidden = Boolean(layer.classes);
  part("legend").textContent = layer.legend;
  draw();
}

function draw() {
  const width = canvas.clientWidth, sharpness = window.devicePixelRatio || 1;
  size = { width, height: Math.round(Math.min(Math.max(width * rows / columns, 200), 600)) };
  [canvas.width, canvas.height] = [size.width * sharpness, size.height * sharpness];
  pen.scale(sharpness, sharpness);
  const cell = cellSize(), left = size.width / 2 - view.column * cell, top = size.height / 2 - view.row * cell;
  pen.imageSmoothingEnabled = false;
  pen.drawImage(picture, left, top, columns * cell, rows * cell);
  if (part("plots").checked) {
    const dot = Math.min(Math.max(0.1 * width * view.zoom / Math.sqrt(data.plots.length), 1), 5);
    const colors = picture.getContext("2d").getImageData(0, 0, columns, rows).data;
    for (const [column, row] of data.plots) {
      const [red, green, blue, alpha] = colors.subarray(4 * (Math.floor(row) * columns + Math.floor(column)));
      pen.fillStyle = alpha && 0.3 * red + 0.59 * green + 0.11 * blue < 110 ? "#fff" : "#000"; // white on dark colours
      pen.fillRect(left + column * cell - dot / 2, top + row * cell - dot / 2, dot, dot);
    }
  }
  drawScaleBar(data.pixel / cell);
}

function drawScaleBar(perPoint) {
  const most = perPoint * size.width / 4, power = 10 ** Math.floor(Math.log10(most));
  const length = power * [5, 2, 1].find((step) => step * power <= most * 1.000001), width = length / perPoint;
  let words = !data.metric ? short(length, 3) : length >= 1000 ? `${short(length / 1000, 3)} km` : `${short(length, 3)} m`;
  words += data.degrees ? " at the middle" : "";
  pen.font = "12px system-ui, sans-serif";
  pen.fillStyle = "#fffc";
  pen.fillRect(4, size.height - 32, Math.max(width, pen.measureText(words).width) + 12, 28);
  pen.fillStyle = "#000";
  pen.fillRect(10, size.height - 12, width, 3);
  pen.fillText(words, 10, size.height - 17);
}

function cellUnder(event) {
  const box = canvas.getBoundingClientRect();
  return [
    view.column + (event.clientX - box.left - box.width / 2) / cellSize(),
    view.row + (event.clientY - box.top - box.height / 2) / cellSize(),
  ];
}

function read(event) {
  const [column, row] = cellUnder(event).map(Math.floor), [a, b, c, d, e, f] = data.transform, cell = row * columns + column;
  const known = column >= 0 && column < columns && row >= 0 && row < rows && codes[cell] !== NO_VALUE;
  const x = c + a * (column + 0.5) + b * (row + 0.5), y = f + d * (column + 0.5) + e * (row + 0.5);
  part("value").textContent = known ? `${layer.name}: ${layer.classes?.[codes[cell]] ?? short(valueAt(cell), 3)} at x ${short(x, 7)}, y ${short(y, 7)}` : "No value here.";
}

function move(column, row) {
  view.column = view.zoom > 1 ? Math.min(Math.max(column, 0), columns) : columns / 2;
  view.row = view.zoom > 1 ? Math.min(Math.max(row, 0), rows) : rows / 2;
  canvas.style.touchAction = view.zoom > 1 ? "none" : "pan-y"; // a finger scrolls the page until the map is zoomed
  draw();
}

function zoom(factor, [column, row] = [view.column, view.row]) {
  const before = view.zoom;
  view.zoom = Math.min(Math.max(before * factor, 1), MOST_ZOOM);
  move(column + (view.column - column) * before / view.zoom, row + (view.row - row) * before / view.zoom);
}

part("layer").append(...data.layers.map((each) => new Option(each.name)));
part("layer").addEventListener("change", chooseLayer);
part("plots").addEventListener("change", draw);
part("in").addEventListener("click", () => zoom(2));
part("out").addEventListener("click", () => zoom(0.5));
canvas.addEventListener("dblclick", (event) => zoom(2, cellUnder(event)));
canvas.addEventListener("pointerdown", (event) => { dragged = cellUnder(event); read(event); });
canvas.addEventListener("pointermove", (event) => {
  const [column, row] = cellUnder(event);
  if (dragged && event.buttons) move(view.column + dragged[0] - column, view.row + dragged[1] - row);
  read(event);
});
window.addEventListener("pointerup", () => { dragged = undefined; });
window.addEventListener("resize", draw);
part("plots").parentElement.hidden = !data.plots.length;
part("viewer").hidden = false;
chooseLayer();
