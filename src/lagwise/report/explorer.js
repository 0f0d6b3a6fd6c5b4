// The report's main chart. Until it is drawn, and if that fails, the page keeps its picture.
// plotly reads tags, templates and mathematics in its labels, so it is never given users' text.
"use strict";

const INK = "#1c2733", MUTED = "#5c6b7a", FAINT = "#e6ebf0", GREY = "#94a1ae";
const BLUE = "#1d63c4", ORANGE = "#d9730d", RED = "#c62f3e";
const FEW_POINTS = 25, MOST_OPTIONS = 500;
// The share of an axis that is left free at either end.
const X_MARGIN = 0.015, Y_MARGIN = 0.06;
const SKETCH = { width: 160, height: 30, points: 80, history: 40 };
const LINK = "#series=";
const byId = (id) => document.getElementById(id);

function unpack(id) {
  const text = atob(byId(id).textContent), bytes = new Uint8Array(text.length);
  for (let n = 0; n < text.length; n++) bytes[n] = text.charCodeAt(n);
  return new Response(new Response(bytes).body.pipeThrough(new DecompressionStream("gzip"))).text();
}

const ends = (values) => values.reduce(([low, high], value) => [Math.min(low, value), Math.max(high, value)], [Infinity, -Infinity]);
const padded = ([low, high], share) => (low < high ? [low - share * (high - low), high + share * (high - low)] : undefined);

// Places along the time axis are numbers. plotly knows no zones, so those of dates are local times
// in milliseconds, which stand still while the clocks repeat an hour.
function timeAxis(labels) {
  const dated = /^\d+-/.test(labels[0]);
  const read = (text) => {
    if (!dated) return Number(text);
    const [day, time = "00:00"] = text.split(/[ T]/);
    return Date.parse(`${day}T${time}Z`);
  };
  let latest = -Infinity;
  const places = labels.map((label) => (latest = Math.max(latest, read(label))));
  return { type: dated ? "date" : "linear", places, read, write: (at) => (dated ? new Date(at).toISOString().slice(0, -1) : at) };
}

// One series' rows of a table.
function rowsOf({ starts, ...columns }, key) {
  return Object.fromEntries(Object.entries(columns).map(([name, values]) => [name, values.slice(starts[key], starts[key + 1])]));
}

// One series' part of each table, with the texts of its values.
function seriesOf(data, key) {
  const [history, inSample, anomalies, forecast] = [data.history, data.inSample, data.anomalies, data.forecast].map((table) => {
    const rows = rowsOf(table, key), at = rows.time.map((n) => data.axis.places[n]);
    return { ...rows, at, x: at.map(data.axis.write) };
  });
  const digits = data.decimals[key];
  const { format } = new Intl.NumberFormat("en-US", {
    minimumFractionDigits: digits, maximumFractionDigits: digits, signDisplay: "negative",
  });
  const exact = new Intl.NumberFormat("en-US", { maximumSignificantDigits: 15 }).format;
  const cells = forecast.time.map((time, row) => [
    data.labels[time], ...data.columns.map(([, names]) => names.map((name) => format(forecast[name][row])).join(" to ")),
  ]);
  const observed = history.time.map((time, row) => {
    const value = history.value[row], odd = anomalies.time.indexOf(time);
    const text = [data.labels[time], `observed: ${value === null ? "missing" : exact(value)}`];
    if (odd >= 0) text.push(`anomaly (${anomalies.kind[odd]}), expected ${format(anomalies.expected[odd])}`);
    return { at: history.at[row], values: value === null ? [] : [value], text };
  });
  const ahead = cells.map(([label, ...texts], row) => ({
    at: forecast.at[row], values: data.columns.flatMap(([, names]) => names.map((name) => forecast[name][row])),
    text: [label, ...texts.map((text, n) => `${data.columns[n][0]}: ${text}`)],
  }));
  return { history, inSample, anomalies, forecast, cells, points: [...observed, ...ahead], ...data.targets[key % data.targets.length] };
}

function forecastTraces({ forecast, steps }, columns) {
  const joined = steps.length > 1 && steps.at(-1) - steps[0] === steps.length - 1, { x } = forecast;
  const width = (names) => forecast[names[1]][0] - forecast[names[0]][0];
  const intervals = columns.filter(([, names]) => names[1]).sort((a, b) => width(a[1]) - width(b[1]));
  const bands = intervals.map(([header, names], place) => {
    const [low, high] = names.map((name) => forecast[name]), color = `rgba(29,99,196,${0.22 / (1 + place)})`;
    // Steps that are not joined get bars, to claim nothing between them.
    const shape = joined
      ? { x: [...x, ...[...x].reverse()], y: [...low, ...[...high].reverse()], fill: "toself", fillcolor: color, line: { width: 0 } }
      : { x: x.flatMap((at) => [at, at, null]), y: low.flatMap((y, n) => [y, high[n], null]), line: { width: 9, color } };
    return { name: header.split(" ")[0], mode: "lines", legendrank: 1001, ...shape };
  });
  const lines = columns.filter(([, names]) => !names[1]).map(([name, [column]], place) => ({
    name, x, y: forecast[column], marker: { size: 6 },
    mode: !joined ? "markers" : x.length < FEW_POINTS && !place ? "lines+markers" : "lines",
    line: place ? { color: ORANGE, width: 1.4, dash: ["dot", "dash", "dashdot"][place % 3] } : { color: BLUE, width: 2.2 },
  }));
  return [...bands, ...lines];
}

function historyTraces({ history, inSample, anomalies }) {
  const gap = (n) => (history.value[n] ?? null) === null;
  // A value between two gaps has no line to lie on.
  const size = history.value.map((_, n) => (gap(n - 1) && gap(n + 1) ? 5 : 0));
  const marked = (column) => column.filter((_, n) => anomalies.time[n] >= history.time[0]);
  return [
    { name: "observed", x: history.x, y: history.value, line: { color: INK, width: 1.4 },
      mode: size.some(Boolean) ? "lines+markers" : "lines", marker: { size, opacity: 1 } },
    { name: "anomaly", x: marked(anomalies.x), y: marked(anomalies.value), mode: "markers",
      marker: { symbol: "circle-open", size: 11, color: RED, line: { width: 1.8 } } },
    { name: "in-sample", x: inSample.x, y: inSample.forecast, mode: "lines",
      visible: "legendonly", legendrank: 1002, line: { color: BLUE, width: 1 } },
  ].filter((trace) => trace.x.length);
}

// plotly draws the chart, and lets a mouse drag over it. Reading values and the buttons are done
// here: plotly takes a tap for a double click, shows several labels at once, and zooms on the middle.
function draw({ axis, columns }, series) {
  const chart = byId("chart"), reading = byId("reading"), cursor = byId("cursor");
  const { points, forecast } = series, origin = series.history.x.at(-1);
  const span = (some) => padded(ends(some.map(({ at }) => at)), X_MARGIN);
  const opening = span(points.slice(-series.shown - forecast.at.length)), whole = span(points);
  const view = () => chart.layout.xaxis.range.map(axis.read);
  const within = ([left, right] = []) => points.filter(({ at }) => left <= at && at <= right);
  const heights = (range) => padded(ends(within(range).flatMap(({ values }) => values)), Y_MARGIN);
  const hide = () => (reading.hidden = cursor.hidden = true);

  function read({ clientX, clientY, buttons, pointerType }) {
    const plot = chart.querySelector(".nsewdrag")?.getBoundingClientRect(), stage = chart.getBoundingClientRect();
    const [left, right] = view(), visible = within([left, right]), dragging = buttons && pointerType === "mouse";
    if (!plot || !visible.length || dragging || clientY > plot.bottom) return hide();
    const pixel = ({ at }) => plot.left + (plot.width * (at - left)) / (right - left);
    const point = visible.reduce((a, b) => (Math.abs(pixel(a) - clientX) < Math.abs(pixel(b) - clientX) ? a : b));
    const x = pixel(point) - stage.left, top = `${plot.top - stage.top}px`;
    reading.textContent = point.text.join("\n");
    reading.hidden = cursor.hidden = false;
    const beside = x < stage.width / 2 ? Math.min(x + 10, stage.width - reading.offsetWidth) : x - 10 - reading.offsetWidth;
    Object.assign(reading.style, { top, left: `${Math.max(beside, 0)}px` });
    Object.assign(cursor.style, { top, left: `${x}px`, height: `${plot.height}px` });
  }
  chart.onpointerdown = chart.onpointermove = read;
  chart.onpointercancel = window.onresize = hide;
  // A finger leaves as soon as it has tapped.
  chart.onpointerleave = ({ pointerType }) => pointerType === "mouse" && hide();

  byId("zoom").onclick = ({ target }) => {
    if (!target.name || !whole) return;
    const [left, right] = view(), width = right - left, first = forecast.at[0] ?? points.at(-1).at;
    // While the forecast is in sight, zooming in keeps its end, and at the last its first steps.
    const closer = left <= first && first <= right ? Math.min(left + width / 2, first - width / 20) : left + width / 4;
    const [from, size] = {
      earlier: [left - width / 2, width], later: [left + width / 2, width],
      in: [closer, width / 2], out: [left - width / 2, 2 * width],
      all: [whole[0], Infinity], reset: [opening[0], opening[1] - opening[0]],
    }[target.name];
    const start = Math.max(Math.min(from, whole[1] - size), whole[0]), range = [start, Math.min(start + size, whole[1])];
    if (target.name === "in" && within(range).length < 2) return;
    hide();
    const y = heights(range);
    Plotly.relayout(chart, { "xaxis.range": range.map(axis.write), ...(y && { "yaxis.range": y }) });
  };

  const common = { automargin: true, zeroline: false, exponentformat: "B", minexponent: 6 };
  const touch = matchMedia("(pointer: coarse)").matches;
  const layout = {
    margin: { l: 8, r: 8, t: 8, b: 8 }, font: { family: "system-ui, sans-serif", size: 13, color: MUTED },
    xaxis: { ...common, range: opening?.map(axis.write), type: axis.type, showgrid: false, linecolor: GREY, ticks: "outside", tickcolor: GREY, tickangle: 0 },
    yaxis: { ...common, range: heights(opening), type: "linear", gridcolor: FAINT, separatethousands: true },
    shapes: [{ type: "line", x0: origin, x1: origin, yref: "paper", y0: 0, y1: 1, line: { color: GREY, width: 1, dash: "dot" } }],
    showlegend: true,
    legend: { orientation: "h", x: 0.5, xanchor: "center", yref: "container", y: 0, yanchor: "bottom", traceorder: "normal", itemdoubleclick: false },
    // On a touch screen a drag scrolls the page.
    hovermode: false, dragmode: touch ? false : "zoom",
  };
  const config = { responsive: true, displayModeBar: false, showTips: false, doubleClick: touch ? false : "reset", showAxisDragHandles: !touch, showAxisRangeEntryBoxes: false };
  hide();
  return Plotly.newPlot(chart, [...historyTraces(series), ...forecastTraces(series, columns)], layout, config);
}

// A small picture of the newest values and the forecast, for the list of series.
function sketch(data, key) {
  const ahead = rowsOf(data.forecast, key).forecast ?? [];
  const past = rowsOf(data.history, key).value.slice(-Math.max(2 * ahead.length, SKETCH.history));
  const values = [...past, ...ahead], [low, high] = ends(values.filter((value) => value !== null));
  const every = Math.ceil(values.length / SKETCH.points);
  const place = (value, n) => `${(SKETCH.width * n) / values.length},${(SKETCH.height * (high - value)) / (high - low || 1)}`;
  const line = (from, to) => values.flatMap((value, n) => (from <= n && n < to && value !== null && !(n % every) ? place(value, n) : []));
  const lines = [line(0, past.length), line(past.length - every, Infinity)].map((points) => `<polyline points="${points.join(" ")}"/>`);
  return `<svg viewBox="-1 -1 ${SKETCH.width + 2} ${SKETCH.height + 2}">${lines.join("")}</svg>`;
}

// The keys of the names that hold every word. A whole name comes first, and then whole words, so
// that "t10" finds T10 before T101.
function matching(names, query) {
  const text = query.trim(), lower = text.toLowerCase(), words = lower.split(/\s+/);
  const partsOf = (name) => name.split(/[^\p{L}\p{N}]+/u);
  const rank = (name) => {
    const folded = name.toLowerCase();
    if (!words.every((word) => folded.includes(word))) return -1;
    return [name === text, folded === lower, partsOf(lower).every((part) => partsOf(folded).includes(part)), true].indexOf(true);
  };
  if (!text) return [...names.keys()];
  const ranks = names.map(rank);
  return [...names.keys()].filter((key) => ranks[key] >= 0).sort((a, b) => ranks[a] - ranks[b] || names[a].length - names[b].length);
}

function fillTable(name, cells) {
  const table = byId("values");
  if (!table) return;
  if (name) table.caption.textContent = name;
  table.tBodies[0].replaceChildren();
  for (const [time, ...values] of cells) {
    const row = table.tBodies[0].appendChild(document.createElement("tr"));
    row.append(Object.assign(document.createElement("th"), { scope: "row", textContent: time }));
    for (const cell of values) row.insertCell().textContent = cell;
  }
  const longest = cells.flat().flatMap((cell) => cell.split(" ")).reduce((most, word) => Math.max(most, word.length), 0);
  table.style.setProperty("--word", `${Math.max(longest, 8)}ch`);
}

async function start() {
  const [library, json] = await Promise.all([unpack("plotly"), unpack("numbers")]);
  document.head.append(Object.assign(document.createElement("script"), { textContent: library }));
  const data = JSON.parse(json), picker = byId("picker"), search = byId("search");
  Object.assign(data, { axis: timeAxis(data.labels), columns: Object.entries(data.columns) });
  const keys = new Map(data.names.map((name, key) => [name, key]));
  const keyOf = (hash) => (hash?.startsWith(LINK) ? keys.get(new URLSearchParams(hash.slice(1)).get("series")) : undefined);
  const lines = new Map([...document.querySelectorAll("#series tbody a")].map((link) => [keyOf(link.hash), link.closest("tr")]));

  // Fills the bold parts of a sentence, which is left out if there is nothing to say.
  function say(id, ...texts) {
    if (!byId(id)) return;
    byId(id).hidden = !texts.every((text) => text && text !== "–");
    byId(id).querySelectorAll("b").forEach((part, n) => (part.textContent = texts[n]));
  }
  function show(key) {
    const series = seriesOf(data, key), name = data.names[key], isMain = series.target === data.targets[0].target;
    byId("shown").textContent = name === series.target || data.targets[1] ? name : `${name}: ${series.target}`;
    const [, ...cells] = [...(lines.get(key - (key % data.targets.length))?.cells ?? [])].map((cell) => cell.textContent);
    say("own", cells[0], cells[1]);
    say("own-driver", isMain && cells.at(-1));
    document.querySelectorAll("[data-key]").forEach((text) => (text.hidden = Number(text.dataset.key) !== key));
    if (byId("link")) byId("link").href = LINK + encodeURIComponent(name);
    fillTable(data.names[1] && name, series.cells);
    return draw(data, series);
  }
  // A list of thousands is slow to open, so the search narrows it.
  function offer(found = matching(data.names, search.value)) {
    picker.replaceChildren(...found.slice(0, MOST_OPTIONS).map((key) => new Option(data.names[key], key)));
    const rest = found.length - MOST_OPTIONS;
    if (rest > 0) picker.append(Object.assign(new Option(`${rest} more: type to find them`), { disabled: true }));
    document.body.classList.toggle("unmatched", !found.length);
    if (found.length) return show(found[0]);
  }
  async function follow(hash) {
    const key = keyOf(hash);
    if (key === undefined) return false;
    search.value = "";
    await offer([...new Set([key, ...data.names.keys()])]);
    byId("explorer").scrollIntoView();
    return true;
  }
  search.oninput = () => offer();
  picker.onchange = () => show(Number(picker.value));
  window.onhashchange = () => follow(location.hash);
  // A link to the address that the page has already changes no hash.
  document.addEventListener("click", ({ target }) => {
    if (target.hash === location.hash) follow(target.hash);
    if (target.hash === "#words") byId("words").open = true;
  });

  byId("explorer").hidden = false;
  try {
    (await follow(location.hash)) || (await offer());
  } catch (fault) {
    byId("explorer").hidden = true;
    throw fault;
  }
  document.body.classList.add("live");

  // Thousands of sketches would take seconds, so each waits until it is seen or printed.
  function addSketch(line) {
    line.querySelector(".sketch").innerHTML = sketch(data, keyOf(line.querySelector("a").hash));
    inSight.unobserve(line);
  }
  const inSight = new IntersectionObserver((entries) => entries.forEach((entry) => entry.isIntersecting && addSketch(entry.target)));
  lines.forEach((line) => inSight.observe(line));
  window.onbeforeprint = () => lines.forEach(addSketch);
}

start();
