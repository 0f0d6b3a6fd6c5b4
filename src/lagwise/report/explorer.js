// The report's main chart. Until it is drawn, and if that fails, the page keeps its picture.
// plotly reads tags, templates and mathematics in its labels, so it is never given users' text.
"use strict";

const INK = "#1c2733", MUTED = "#5c6b7a", FAINT = "#e6ebf0", GREY = "#94a1ae";
const BLUE = "#1d63c4", ORANGE = "#d9730d", RED = "#c62f3e";
const FEW_POINTS = 25, MOST_OPTIONS = 500;
const byId = (id) => document.getElementById(id);

function unpack(id) {
  const text = atob(byId(id).textContent), bytes = new Uint8Array(text.length);
  for (let n = 0; n < text.length; n++) bytes[n] = text.charCodeAt(n);
  return new Response(new Response(bytes).body.pipeThrough(new DecompressionStream("gzip"))).text();
}

// One series' part of each table, with what its labels need.
function seriesOf(data, key) {
  const part = ({ starts, ...columns }) => {
    const cut = ([name, values]) => [name, values.slice(starts[key], starts[key + 1])];
    const rows = Object.fromEntries(Object.entries(columns).map(cut));
    return { ...rows, x: rows.time.map((n) => data.places[n]), label: rows.time.map((n) => data.labels[n]) };
  };
  const digits = data.decimals[key], forecast = part(data.forecast);
  const { format } = new Intl.NumberFormat("en-US", {
    minimumFractionDigits: digits, maximumFractionDigits: digits, signDisplay: "negative",
  });
  const cells = forecast.label.map((label, row) => [
    label, ...data.columns.map(([, names]) => names.map((name) => format(forecast[name][row])).join(" to ")),
  ]);
  return {
    history: part(data.history), inSample: part(data.inSample), anomalies: part(data.anomalies),
    forecast, cells, format, ...new Map(data.targets).get(data.targetOf[key]),
  };
}

function forecastTraces({ forecast, cells, steps }, columns) {
  const joined = steps.length > 1 && steps.at(-1) - steps[0] === steps.length - 1, { x } = forecast;
  const width = (names) => forecast[names[1]][0] - forecast[names[0]][0];
  const intervals = columns.filter(([, names]) => names[1]).sort((a, b) => width(a[1]) - width(b[1]));
  const bands = intervals.map(([header, names], place) => {
    const [low, high] = names.map((name) => forecast[name]), color = `rgba(29,99,196,${0.22 / (1 + place)})`;
    // Steps that are not joined get bars, to claim nothing between them.
    const shape = joined
      ? { x: [...x, ...[...x].reverse()], y: [...low, ...[...high].reverse()], fill: "toself", fillcolor: color, line: { width: 0 } }
      : { x: x.flatMap((at) => [at, at, null]), y: low.flatMap((y, n) => [y, high[n], null]), line: { width: 9, color } };
    return { name: header.split(" ")[0], mode: "lines", hoverinfo: "skip", legendrank: 1001, ...shape };
  });
  const text = cells.map(([time, ...values]) => [time, ...values.map((cell, n) => `${columns[n][0]}: ${cell}`)].join("<br>"));
  const lines = columns.filter(([, names]) => !names[1]).map(([name, [column]], place) => ({
    name, x, y: forecast[column], text, hoverinfo: place ? "skip" : "text", marker: { size: 6 },
    mode: !joined ? "markers" : x.length < FEW_POINTS && !place ? "lines+markers" : "lines",
    line: place ? { color: ORANGE, width: 1.4, dash: ["dot", "dash", "dashdot"][place % 3] } : { color: BLUE, width: 2.2 },
  }));
  return [...bands, ...lines];
}

function historyTraces({ history, inSample, anomalies, format }) {
  const exact = new Intl.NumberFormat("en-US", { maximumSignificantDigits: 15 }).format;
  const values = history.value, gap = (n) => (values[n] ?? null) === null;
  const odd = new Map(anomalies.time.map((time, n) => [time, n]));
  const text = values.map((value, row) => {
    const n = odd.get(history.time[row]);
    const note = n === undefined ? "" : `<br>anomaly (${anomalies.kind[n]}), expected ${format(anomalies.expected[n])}`;
    return `${history.label[row]}<br>observed: ${exact(value)}${note}`;
  });
  // A value between two gaps has no line to lie on.
  const size = values.map((_, n) => (gap(n - 1) && gap(n + 1) ? 5 : 0));
  const marked = (column) => column.filter((_, n) => anomalies.time[n] >= history.time[0]);
  return [
    { name: "observed", x: history.x, y: values, text, hoverinfo: "text", line: { color: INK, width: 1.4 },
      mode: size.some(Boolean) ? "lines+markers" : "lines", marker: { size, opacity: 1 } },
    { name: "anomaly", x: marked(anomalies.x), y: marked(anomalies.value), mode: "markers", hoverinfo: "skip",
      marker: { symbol: "circle-open", size: 11, color: RED, line: { width: 1.8 } } },
    { name: "in-sample", x: inSample.x, y: inSample.forecast, mode: "lines", hoverinfo: "skip",
      visible: "legendonly", legendrank: 1002, line: { color: BLUE, width: 1 } },
  ].filter((trace) => trace.x.length);
}

// The recent history and the forecast, with a margin.
function openingRanges({ history, forecast, shown }, data) {
  const x = [...history.x.slice(-shown), ...forecast.x].map((at) => (data.dated ? Date.parse(`${at}Z`) : at));
  const ahead = data.columns.flatMap(([, names]) => names.flatMap((name) => forecast[name]));
  const y = [...history.value.slice(-shown), ...ahead].filter((value) => value !== null);
  const padded = (values, share) => {
    const low = values.reduce((a, b) => Math.min(a, b), Infinity), high = values.reduce((a, b) => Math.max(a, b), -Infinity);
    return low < high ? [low - share * (high - low), high + share * (high - low)] : undefined;
  };
  return [padded(x, 0.015)?.map((at) => (data.dated ? new Date(at).toISOString().slice(0, -1) : at)), padded(y, 0.06)];
}

function draw(data, series) {
  const [x, y] = openingRanges(series, data), origin = series.history.x.at(-1);
  const axis = { automargin: true, zeroline: false, exponentformat: "B", minexponent: 6 };
  const layout = {
    margin: { l: 8, r: 8, t: 30, b: 8 }, font: { family: "system-ui, sans-serif", size: 13, color: MUTED },
    xaxis: { ...axis, range: x, type: data.dated ? "date" : "linear", showgrid: false, linecolor: GREY, ticks: "outside", tickcolor: GREY, tickangle: 0 },
    yaxis: { ...axis, range: y, type: "linear", gridcolor: FAINT, separatethousands: true },
    shapes: [{ type: "line", x0: origin, x1: origin, yref: "paper", y0: 0, y1: 1, line: { color: GREY, width: 1, dash: "dot" } }],
    showlegend: true, legend: { orientation: "h", x: 0.5, xanchor: "center", yref: "container", y: 0, yanchor: "bottom", traceorder: "normal" },
    hovermode: "x", hoverlabel: { bgcolor: "white", bordercolor: GREY, font: { color: INK }, align: "left" },
    // On a touch screen a drag scrolls the page, until a tool is chosen.
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
  };
  // A list of our own leaves out plotly's buttons that send a chart elsewhere.
  const modeBarButtons = [["zoom2d", "pan2d", "zoomIn2d", "zoomOut2d", "autoScale2d", "resetScale2d"]];
  const config = { responsive: true, displaylogo: false, displayModeBar: true, showTips: false, modeBarButtons };
  return Plotly.newPlot(byId("chart"), [...historyTraces(series), ...forecastTraces(series, data.columns)], layout, config);
}

function fillTable(name, cells) {
  const table = byId("values");
  if (!table) return;
  if (table.caption) table.caption.textContent = name;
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

  function show(key) {
    const series = seriesOf(data, key), name = data.names[key], target = data.targetOf[key];
    byId("shown").textContent = name === target || data.targets[1] ? name : `${name}: ${target}`;
    fillTable(name, series.cells);
    return draw(data, series);
  }
  // A list of thousands is slow to open, so the search narrows it.
  function offer() {
    const words = search.value.toLowerCase().split(" "), name = (key) => data.names[key].toLowerCase();
    const found = [...data.names.keys()].filter((key) => words.every((word) => name(key).includes(word)));
    const exact = (key) => data.names[key] === search.value;
    found.sort((a, b) => exact(b) - exact(a));
    picker.replaceChildren(...found.slice(0, MOST_OPTIONS).map((key) => new Option(data.names[key], key)));
    const rest = found.length - MOST_OPTIONS, note = rest > 0 ? `${rest} more: type to find them` : found.length ? "" : "No name matches";
    if (note) picker.append(Object.assign(new Option(note, "", false, !found.length), { disabled: true }));
    if (found.length) return show(found[0]);
  }
  search.oninput = offer;
  picker.onchange = () => show(Number(picker.value));
  document.addEventListener("click", ({ target }) => {
    if (!target.dataset?.key) return;
    search.value = data.names[target.dataset.key];
    offer();
  });

  byId("explorer").hidden = false;
  try {
    await offer();
  } catch (fault) {
    byId("explorer").hidden = true;
    throw fault;
  }
  document.body.classList.add("live");
}

start();
