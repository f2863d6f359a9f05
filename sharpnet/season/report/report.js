"use strict";

const get = (id) => document.getElementById(id);
const data = JSON.parse(get("data").textContent);
const [height, width] = data.shape;
const count = data.days.length;
const KELVIN = 273.15;
const MISSING = -32768;
const EMPTY = 0, ESTIMATED = 1;
const PLOT = { left: 36, right: 592, top: 8, below: 22 };

const state = { day: 0, field: 0, decoded: null, timer: null };
const made = data.frames.filter(Boolean);
const seasonScale = [Math.min(...made.map((frame) => frame.low)), Math.max(...made.map((frame) => frame.high))];
const curves = Object.fromEntries(Object.entries(data.curves).map(([name, text]) => {
  const bytes = Uint8Array.from(atob(text), (character) => character.charCodeAt(0));
  return [name, new Int16Array(bytes.buffer)];
}));

function valueOf(name, field, day) {
  const stored = curves[name][field * count + day];
  return stored === MISSING ? NaN : stored / 100;
}

const curveOf = (name) => data.days.map((_, day) => valueOf(name, state.field, day));
const signed = (value) => (value > 0 ? "+" : "") + value.toFixed(1);
const celsius = (kelvin) => `${(kelvin - KELVIN).toFixed(1)} °C`;
const dateText = (day, parts) => new Date(data.days[day]).toLocaleDateString("en-GB", { timeZone: "UTC", ...parts });

// Names only ever reach the page as text nodes.
function add(parent, tag, attributes = {}, text = "") {
  const node = document.createElementNS(parent.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return parent.appendChild(node);
}

// The map

async function decode(kind, text) {
  const image = new Image();
  image.src = `data:image/${kind};base64,${text}`;
  await image.decode();
  const context = Object.assign(document.createElement("canvas"), { width, height }).getContext("2d");
  context.drawImage(image, 0, 0);
  return context.getImageData(0, 0, width, height).data;
}

async function drawMap() {
  const day = state.day, frame = data.frames[day];
  const [grey, mask] = frame ? await Promise.all([decode("jpeg", frame.picture), decode("png", frame.mask)]) : [];
  if (day !== state.day) return;
  const image = new ImageData(width, height);
  const [low, high] = get("fixed").checked || !frame ? seasonScale : [frame.low, frame.high];
  const hatch = get("hatch").checked, period = Math.max(Math.round(width / 50), 4);
  const kelvinAt = (pixel) => frame.low + (grey[4 * pixel] / 255) * (frame.high - frame.low);
  const statusAt = (pixel) => Math.round(mask[4 * pixel] / 100);
  for (let pixel = 0; frame && pixel < width * height; pixel++) {
    if (statusAt(pixel) === EMPTY) continue;
    const onStripe = ((pixel % width) + Math.floor(pixel / width)) % period < period / 4;
    const level = Math.round((255 * (kelvinAt(pixel) - low)) / (high - low));
    image.data.set(data.colours[Math.min(Math.max(level, 0), 255)], 4 * pixel);
    image.data[4 * pixel + 3] = hatch && onStripe && statusAt(pixel) === ESTIMATED ? 90 : 255;
  }
  get("map").querySelector("canvas").getContext("2d").putImageData(image, 0, 0);
  state.decoded = frame && { kelvinAt, statusAt };
  get("low").textContent = celsius(low);
  get("high").textContent = celsius(high);
  const seen = frame && `${Math.round(100 * frame.observed)}% observed${data.fine[day] ? ", with a fine image" : ""}.`;
  get("status").textContent = `${(data.metres / 1000).toFixed(1)} km across. ${seen || "This day has no map."}`;
  get("map").dataset.day = data.days[day];
}

function showPointer(event) {
  const box = get("map").getBoundingClientRect();
  const row = Math.floor(((event.clientY - box.top) / box.height) * height);
  const pixel = row * width + Math.floor(((event.clientX - box.left) / box.width) * width);
  const shown = state.decoded && state.decoded.statusAt(pixel) > EMPTY;
  get("pointer").textContent = shown ? `Here about ${celsius(state.decoded.kelvinAt(pixel))}.` : "";
}

// The charts

const xOf = (day) => PLOT.left + ((PLOT.right - PLOT.left) * (day + 0.5)) / count;

function unbrokenRuns(values) {
  const runs = [[]];
  values.forEach((value, day) => (Number.isFinite(value) ? runs.at(-1).push(day) : runs.push([])));
  return runs.filter((run) => run.length);
}

// Clear a chart and draw its axes. Return the function from a value to its height.
function drawAxes(chart, values) {
  const known = values.filter(Number.isFinite), bottom = chart.viewBox.baseVal.height - PLOT.below;
  const [low, high] = known.length ? [Math.min(...known) - 0.2, Math.max(...known) + 0.2] : [0, 1];
  const yOf = (value) => bottom - ((bottom - PLOT.top) * (value - low)) / (high - low);
  const step = [0.2, 0.5, 1, 2, 5, 10, 20, 50, 200].find((size) => (high - low) / size <= bottom / 28);
  chart.replaceChildren();
  for (let tick = Math.ceil(low / step); tick * step <= high; tick++) {
    const y = yOf(tick * step);
    add(chart, "path", { class: "rule", d: `M${PLOT.left},${y}H${PLOT.right}` });
    add(chart, "text", { x: PLOT.left - 5, y: y + 4, "text-anchor": "end" }, +(tick * step).toFixed(1));
  }
  const long = count > 62, starts = [...data.days.keys()].filter((day) => !long || data.days[day].endsWith("-01"));
  const parts = !long ? { day: "numeric", month: "short" } : { month: "short", year: count > 366 ? "numeric" : undefined };
  for (const day of starts.filter((_, number) => number % Math.ceil(starts.length / 8) === 0)) {
    add(chart, "text", { x: Math.min(xOf(day), 578), y: bottom + 17, "text-anchor": "middle" }, dateText(day, parts));
  }
  add(chart, "path", { class: "today", d: `M${xOf(state.day)},${PLOT.top}V${bottom}` });
  return yOf;
}

const points = (days, values, yOf) => days.map((day) => `${xOf(day).toFixed(1)},${yOf(values[day]).toFixed(1)}`);
const line = (values, yOf) => unbrokenRuns(values).map((run) => `M${points(run, values, yOf).join(" ")}`).join("");

function drawCharts() {
  const mean = curveOf("mean"), error = curveOf("standard_error"), anomaly = curveOf("anomaly");
  const observed = curveOf("observed_share"), area = data.frames.map((frame) => (frame ? frame.mean - KELVIN : NaN));
  const [lower, upper] = [-1.96, 1.96].map((times) => mean.map((value, day) => value + times * error[day]));
  let yOf = drawAxes(get("curve"), [...lower, ...upper, ...mean, ...area]);
  const outline = (run) => `M${[...points(run, upper, yOf), ...points(run, lower, yOf).reverse()].join(" ")}Z`;
  const seen = unbrokenRuns(mean).flat().filter((day) => observed[day] >= 0.5);
  add(get("curve"), "path", { class: "band", d: unbrokenRuns(upper).map(outline).join("") });
  add(get("curve"), "path", { class: "area", d: line(area, yOf) });
  add(get("curve"), "path", { d: line(mean, yOf) });
  add(get("curve"), "path", { class: "dots", d: points(seen, mean, yOf).map((point) => `M${point}h0`).join("") });

  yOf = drawAxes(get("anomaly"), [0, ...anomaly]);
  add(get("anomaly"), "path", { class: "area", d: `M${PLOT.left},${yOf(0)}H${PLOT.right}` });
  add(get("anomaly"), "path", { d: line(anomaly, yOf) });

  const day = state.day;
  get("reading").textContent = Number.isNaN(mean[day]) ? "The field has no value on this day." :
    `${mean[day].toFixed(1)} ± ${(1.96 * error[day]).toFixed(1)} °C, an anomaly of ${signed(anomaly[day])} K, ` +
    `${Math.round(100 * observed[day])}% observed.`;
}

function drawRanking() {
  const ranked = data.names.map((_, field) => [valueOf("anomaly", field, state.day), field])
    .filter(([value]) => Number.isFinite(value)).sort((a, b) => b[0] - a[0]);
  const shown = Math.min(Math.ceil(ranked.length / 2), 4);
  const ends = [ranked.slice(0, shown), ranked.slice(shown).reverse().slice(0, shown)];
  [...get("ranking").children].forEach((list, end) => {
    list.replaceChildren();
    for (const [value, field] of ends[end]) {
      const label = `${signed(value)} K  ${data.names[field]}`;
      add(add(list, "li"), "button", { type: "button" }, label).onclick = () => chooseField(field);
    }
  });
}

// The calendar

function buildCalendar() {
  let month;
  return data.days.map((text, day) => {
    const frame = data.frames[day], first = day === 0 || text.endsWith("-01");
    if (first) add((month = add(get("calendar"), "div")), "h3", {}, dateText(day, { month: "long", year: "numeric" }));
    const kind = !frame ? "failed" : frame.observed >= 0.9 ? "seen" : frame.observed > 0 ? "partly" : "estimated";
    const title = `${text}: ${frame ? `${Math.round(100 * frame.observed)}% observed` : "no map"}`;
    const attributes = { type: "button", class: kind + (data.fine[day] ? " fine" : ""), title };
    const button = add(month, "button", attributes, +text.slice(-2));
    if (first) button.style.gridColumnStart = new Date(text).getUTCDay() || 7;
    button.onclick = () => chooseDay(day);
    return button;
  });
}

// Choosing

function chooseDay(day) {
  calendar[state.day].removeAttribute("aria-current");
  state.day = get("day").value = Math.min(Math.max(day, 0), count - 1);
  calendar[state.day].setAttribute("aria-current", "date");
  get("date").textContent = data.days[state.day];
  drawMap();
  drawCharts();
  drawRanking();
}

function chooseField(field) {
  outlines[state.field].classList.remove("chosen");
  state.field = get("field").selectedIndex = field;
  get("outlines").appendChild(outlines[field]).classList.add("chosen");
  get("details").textContent = data.details[field];
  drawCharts();
}

function togglePlay() {
  clearInterval(state.timer);
  state.timer = state.timer ? null : setInterval(() => chooseDay((state.day + 1) % count), 250);
  get("play").textContent = state.timer ? "Pause" : "Play";
  get("play").setAttribute("aria-pressed", Boolean(state.timer));
}

const calendar = buildCalendar();
const outlines = data.outlines.map((d, field) => {
  const path = add(get("outlines"), "path", { d });
  add(path, "title", {}, data.names[field]);
  add(get("field"), "option", {}, data.names[field]);
  path.onclick = () => chooseField(field);
  return path;
});

Object.assign(get("map").querySelector("canvas"), { width, height });
Object.assign(get("map").style, { aspectRatio: `${width} / ${height}`, maxWidth: `${(75 * width) / height}vh` });
get("outlines").setAttribute("viewBox", `0 0 ${width} ${height}`);
const ramp = Uint8ClampedArray.from(data.colours.flatMap((colour) => [...colour, 255]));
get("ramp").getContext("2d").putImageData(new ImageData(ramp, 256), 0, 0);

get("day").oninput = () => chooseDay(+get("day").value);
get("field").onchange = () => chooseField(get("field").selectedIndex);
get("play").onclick = togglePlay;
get("hatch").onchange = get("fixed").onchange = drawMap;
get("borders").onchange = () => get("outlines").classList.toggle("plain", !get("borders").checked);
get("map").onpointermove = showPointer;
for (const chart of [get("curve"), get("anomaly")]) {
  chart.onclick = (event) => {
    const box = chart.getBoundingClientRect(), x = ((event.clientX - box.left) / box.width) * chart.viewBox.baseVal.width;
    chooseDay(Math.floor(((x - PLOT.left) / (PLOT.right - PLOT.left)) * count));
  };
}

chooseField(0);
const clarity = data.frames.map((frame, day) => (frame ? frame.observed + data.fine[day] / 2 : -1));
chooseDay(clarity.indexOf(Math.max(...clarity)));
