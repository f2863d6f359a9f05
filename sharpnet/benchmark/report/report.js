"use strict";
// Names come from the user's files, so they reach the page only as text, never as markup.

const $ = (id) => document.getElementById(id);
const { pages, colours } = JSON.parse($("data").textContent);
const GAP = "#dde1e6";
const SIDE = 560;
const state = { factor: null, layer: "value", page: null, zoom: 1, x: 0.5, y: 0.5, pointer: null };
const decoded = new Map();

function element(tag, text = "") {
  return Object.assign(document.createElement(tag), { textContent: text });
}

function format(value, span = Math.abs(value)) {
  if (value === null || Number.isNaN(value)) return "–";
  return value.toFixed(Math.min(4, Math.max(0, 2 - Math.floor(Math.log10(span || 1)))));
}

// Images

/** A picture's values, with NaN for gaps. Code 0 is a gap, and codes 1 to 255 run from low to high. */
async function decode({ webp, low, high }) {
  const image = Object.assign(new Image(), { src: `data:image/webp;base64,${webp}` });
  await image.decode();
  const { width, height } = image;
  const context = Object.assign(element("canvas"), { width, height }).getContext("2d");
  context.drawImage(image, 0, 0);
  const { data } = context.getImageData(0, 0, width, height);
  const value = (_, i) => (data[4 * i] ? low + ((data[4 * i] - 1) / 254) * (high - low) : NaN);
  return { width, height, values: Float32Array.from({ length: width * height }, value) };
}

function coloured(field, table, [low, high]) {
  const { width, height, values } = field;
  const pixels = new ImageData(width, height);
  values.forEach((value, i) => {
    if (Number.isNaN(value)) return;
    pixels.data.set(table[Math.round(255 * Math.min(1, Math.max(0, (value - low) / (high - low || 1))))], 4 * i);
    pixels.data[4 * i + 3] = 255;
  });
  const canvas = Object.assign(element("canvas"), { width, height });
  canvas.getContext("2d").putImageData(pixels, 0, 0);
  return { ...field, canvas, span: high - low };
}

async function open(page) {
  const map = async (picture) => coloured(await decode(picture), colours.inferno, page.scale);
  const [truth, coarse, overview] = await Promise.all([page.truth, page.coarse, page.overview].map(map));
  const methods = page.methods.map(async (method) => {
    const value = await map(method.map);
    const gaps = { ...value, values: value.values.map((each, i) => each - truth.values[i]) };
    const error = coloured(gaps, colours.RdBu_r, [-page.errorScale, page.errorScale]);
    const density = coloured(await decode(method.density), colours.viridis, [0, method.density.high]);
    return { ...method, value, error, density };
  });
  return { ...page, truth, coarse, overview, methods: await Promise.all(methods) };
}

// Drawing

function prepare(figure, title, note, height, width = SIDE) {
  figure.querySelector("figcaption").replaceChildren(element("b", title), element("span", note));
  figure.title = title;
  const context = Object.assign(figure.querySelector("canvas"), { width, height }).getContext("2d");
  context.imageSmoothingEnabled = false;
  context.font = "24px system-ui, sans-serif";
  return context;
}

/** The visible part of the window, as left, top and size, in shares of it. */
function visible() {
  const size = 1 / state.zoom;
  for (const axis of ["x", "y"]) state[axis] = Math.min(1 - size / 2, Math.max(size / 2, state[axis]));
  return [state.x - size / 2, state.y - size / 2, size];
}

function paint(context, field) {
  const [left, top, size] = visible();
  const { width, height } = context.canvas;
  context.fillStyle = GAP;
  context.fillRect(0, 0, width, height);
  context.drawImage(field.canvas, (-left * width) / size, (-top * height) / size, width / size, height / size);
}

function drawMap(figure, field, title, note = "", width = SIDE) {
  if (state.pointer && width === SIDE) {
    const [col, row] = [state.pointer[0] * field.width, state.pointer[1] * field.height].map(Math.floor);
    note = `${format(field.values[row * field.width + col] ?? NaN, field.span)} ${state.page.unit}`;
  }
  const context = prepare(figure, title, note, (width * field.height) / field.width, width);
  paint(context, field);
  return context;
}

function drawWipe(method) {
  const context = drawMap($("wipe"), state.page.truth, `${method.title} | truth`);
  const edge = $("slider").value * SIDE;
  context.save();
  context.rect(0, 0, edge, context.canvas.height);
  context.clip();
  paint(context, method.value);
  context.restore();
  context.fillStyle = "#fff";
  context.fillRect(edge - 2, 0, 4, context.canvas.height);
}

function drawOverview() {
  const { overview, truth, frame, pixel } = state.page;
  const [left, top, size] = visible();
  const across = `frame ${format((truth.width * size * pixel) / 1000)} km wide`;
  const context = prepare($("overview"), "Whole scene", across, (SIDE * truth.height) / truth.width);
  const scale = Math.min(SIDE / overview.width, context.canvas.height / overview.height);
  const [width, height] = [overview.width * scale, overview.height * scale];
  context.translate((SIDE - width) / 2, (context.canvas.height - height) / 2);
  context.fillStyle = GAP;
  context.fillRect(0, 0, width, height);
  context.drawImage(overview.canvas, 0, 0, width, height);
  const [y, x, tall, wide] = frame;
  Object.assign(context, { strokeStyle: "#3fd8ff", lineWidth: 4 });
  context.strokeRect((x + left * wide) * width, (y + top * tall) * height, wide * size * width, tall * size * height);
}

function drawScatter(figure, method) {
  const context = prepare(figure, method.title, `R² ${method.r2?.toFixed(3) ?? "–"}`, SIDE);
  const [low, high] = state.page.axis;
  const [left, size] = [90, SIDE - 92];
  const unit = state.page.unit ? ` (${state.page.unit})` : "";
  context.drawImage(method.density.canvas, left, 2, size, size);
  Object.assign(context, { strokeStyle: "#9aa4b1", fillStyle: "#5b6675", lineWidth: 2, textAlign: "center" });
  context.strokeRect(left, 2, size, size);
  context.strokeStyle = "#d55e00";
  context.stroke(new Path2D(`M${left} ${size + 2} l${size} ${-size}`));
  const power = 10 ** Math.floor(Math.log10((high - low) / 5));
  const step = [1, 2, 5, 10].map((each) => each * power).find((each) => (high - low) / each <= 5.5);
  const label = (text, along, offset) => {
    context.fillText(text.x, left + along * size, size + offset);
    context.save();
    context.translate(left + 18 - offset, 2 + (1 - along) * size);
    context.rotate(-Math.PI / 2);
    context.fillText(text.y, 0, 0);
    context.restore();
  };
  for (let tick = Math.ceil(low / step); tick * step < high; tick += 1) {
    const [text, along] = [String(Number((tick * step).toPrecision(6))), (tick * step - low) / (high - low)];
    if (along < 0.95) label({ x: text, y: text }, along, 32);
  }
  label({ x: `Truth${unit}`, y: `Result${unit}` }, 0.5, 66);
}

function drawLegend(id, title, table, [low, high]) {
  const bar = element("i");
  const stops = table.filter((_, i) => i % 15 === 0).map((colour) => `rgb(${colour})`);
  bar.style.background = `linear-gradient(to right, ${stops})`;
  const ends = [format(low, high - low), `${format(high, high - low)} ${state.page.unit}`];
  $(id).replaceChildren(element("b", title), ends[0], bar, ends[1]);
}

function draw() {
  const { page } = state;
  if (!page) return;
  drawMap($("coarse"), page.coarse, "Coarse input");
  drawMap($("truth"), page.truth, "Truth");
  for (const side of ["a", "b"]) {
    const method = page.methods.find(({ name }) => name === $(`pick-${side}`).value);
    drawMap($(`map-${side}`), method.value, `${side.toUpperCase()}: ${method.title}`, `RMSE ${format(method.rmse)}`);
    drawMap($(`error-${side}`), method.error, `Error of ${method.title}`, `bias ${format(method.bias, method.rmse)}`);
    drawScatter($(`scatter-${side}`), method);
    if (side === "a") drawWipe(method);
  }
  drawOverview();
  page.methods.forEach((method, i) => {
    drawMap($("gallery").children[i], method[state.layer], method.title, format(method.rmse), SIDE * 0.6);
  });
}

// Controls

/** Refill a menu. What the reader chose stays chosen, where it is on offer. */
function offer(select, names, fallback) {
  select.replaceChildren(...names.map((name) => new Option(name, name)));
  select.value = names.includes(select.dataset.chosen) ? select.dataset.chosen : fallback;
}

async function showScene() {
  const current = () => pages.find((page) => page.factor === state.factor && page.scene === $("scene").value);
  const wanted = current();
  $("viewer").hidden = !wanted;
  $("no-maps").hidden = Boolean(wanted);
  if (!wanted) return;
  if (!decoded.has(wanted)) decoded.set(wanted, open(wanted));
  const page = await decoded.get(wanted);
  if (wanted !== current()) return;
  state.page = page;
  const names = page.methods.map(({ name }) => name);
  offer($("pick-a"), names, names[0]);
  offer($("pick-b"), names, names.indexOf("bicubic") > 0 ? "bicubic" : names.at(-1));
  const tiles = names.map((name) => {
    const figure = element("figure");
    figure.append(element("figcaption"), element("canvas"));
    figure.onclick = () => {
      $("pick-b").value = $("pick-b").dataset.chosen = name;
      draw();
    };
    return figure;
  });
  $("gallery").replaceChildren(...tiles);
  drawLegend("value-legend", "Value", colours.inferno, page.scale);
  drawLegend("error-legend", "Result − truth", colours.RdBu_r, [-page.errorScale, page.errorScale]);
  draw();
}

function showFactor(factor) {
  state.factor = factor;
  for (const part of document.querySelectorAll("[data-factor]")) part.hidden = part.dataset.factor !== factor;
  const scenes = pages.filter((page) => page.factor === factor).map((page) => page.scene);
  offer($("scene"), scenes, scenes[0]);
  showScene();
}

function makeSwitch(group, choose) {
  const buttons = [...group.querySelectorAll("button")];
  for (const button of buttons) {
    button.onclick = () => {
      for (const other of buttons) other.setAttribute("aria-pressed", other === button);
      choose(button.value);
    };
  }
  buttons[0].click();
}

function sortBy(heading) {
  const body = heading.closest("table").tBodies[0];
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  for (const other of heading.parentNode.cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  const text = (row) => row.cells[heading.cellIndex].textContent;
  const value = (row) => parseFloat(text(row).replace("<", ""));
  const byName = (a, b) => sign * text(a).localeCompare(text(b));
  const byValue = (a, b) => Number.isNaN(value(a)) - Number.isNaN(value(b)) || sign * (value(a) - value(b));
  body.append(...[...body.rows].sort(heading.classList.contains("left") ? byName : byValue));
}

for (const id of ["coarse", "truth", "map-a", "map-b", "error-a", "error-b", "wipe"]) {
  const canvas = $(id).querySelector("canvas");
  canvas.className = "map";
  canvas.onpointermove = (event) => {
    const [left, top, size] = visible();
    const [across, down] = [size / canvas.clientWidth, size / canvas.clientHeight];
    state.pointer = [left + event.offsetX * across, top + event.offsetY * down];
    if (event.buttons) Object.assign(state, { x: state.x - event.movementX * across, y: state.y - event.movementY * down });
    draw();
  };
  canvas.onpointerleave = () => {
    state.pointer = null;
    draw();
  };
}
for (const [id, update] of [["scene", showScene], ["pick-a", draw], ["pick-b", draw]]) {
  $(id).onchange = () => {
    $(id).dataset.chosen = $(id).value;
    update();
  };
}
$("zoom").oninput = () => {
  state.zoom = Number($("zoom").value);
  draw();
};
$("slider").oninput = draw;
for (const heading of document.querySelectorAll(".sortable thead th")) heading.onclick = () => sortBy(heading);
makeSwitch($("layer"), (layer) => {
  state.layer = layer;
  draw();
});
makeSwitch($("factor"), showFactor);
