// Shows the series that the reader chooses: its place, record, forecast, skill and edges.
"use strict";

const data = JSON.parse(document.getElementById("series-data").textContent);
const part = (id) => document.getElementById(id);
const INK = "#2b6cb0";
const WARM = "#c0452b";
const LAST_VALUES_LISTED = 12;
const STEPS_IN_VIEW = 160;
const MOST_CURVES = 8;

const endName = (end) => data.names[end] ?? data.ends[end - data.names.length];
const number = (value) => (value === null ? "" : String(Number.isInteger(value) ? value : Number(value.toPrecision(4))));
// Plotly reads some tags in labels, and a user's name must stay text.
const asLabel = (name) => name.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

function table(headings, rows) {
  const line = (tag, cells) => element("tr", ...cells.map((cell) => element(tag, cell)));
  const body = element("tbody", ...rows.map((cells) => line("td", cells)));
  return Object.assign(element("div", element("table", element("thead", line("th", headings)), body)), { className: "scroll" });
}

function draw(id, traces, layout) {
  const plain = { margin: { l: 60, r: 10, t: 10, b: 40 }, height: 300, legend: { orientation: "h", y: 1.15 } };
  const tools = { responsive: true, displaylogo: false, modeBarButtons: [["zoom2d", "pan2d", "resetScale2d"]] };
  return Plotly.react(id, traces, { ...plain, ...layout }, tools);
}

function showRecord(series) {
  const { record, forecast } = data;
  const traces = [];
  if (record) {
    const [times, values] = [record.times, record.values[series]];
    traces.push({ name: "observed", x: times, y: values, mode: "lines", line: { color: "#444", width: 1 } });
    const rows = times.map((time, step) => [String(time), number(values[step])]).slice(-LAST_VALUES_LISTED);
    part("past").replaceChildren(element("h4", "The latest values"), table(["time", data.unit], rows.reverse()));
  }
  if (forecast) {
    const [mean, lower, upper] = ["mean", "lower", "upper"].map((name) => forecast[name][series]);
    const edge = { x: forecast.times, mode: "lines", line: { width: 0, color: INK }, legendgroup: "band" };
    traces.push(
      { ...edge, name: "5%", y: lower, showlegend: false },
      { ...edge, name: "90% band", y: upper, fill: "tonexty", fillcolor: `${INK}33` },
      { name: "forecast mean", x: forecast.times, y: mean, mode: "lines+markers", line: { color: INK }, marker: { size: 4 } },
    );
    const rows = forecast.dates.map((time, step) => [time, ...[mean, lower, upper].map((each) => number(each[step]))]);
    part("ahead").replaceChildren(element("h4", "The forecast"), table(["time", "mean", "5%", "95%"], rows));
  }
  // A long record would dwarf the forecast, so the chart opens on its end, with a slider for the rest.
  const times = [...(record?.times ?? []), ...(forecast?.times ?? [])];
  const xaxis = times.length > STEPS_IN_VIEW ? { range: [times.at(-STEPS_IN_VIEW), times.at(-1)], rangeslider: {} } : {};
  const yaxis = { title: { text: data.unit }, fixedrange: false };
  // A forecast that runs away must not flatten the record.
  const [least, most] = [Math.min, Math.max].map((end) => end(0, ...(record?.values[series] ?? [])));
  if (most > 0 && forecast && Math.max(...forecast.upper[series]) > 10 * most) yaxis.range = [least, 2 * most];
  if (traces.length) draw("record", traces, { height: 360, hovermode: "x unified", xaxis, yaxis });
}

function showSkill(series) {
  const against = (ratio, baseline) => `${ratio.toFixed(2)} times that of ${baseline}`;
  const [last, average] = data.skill?.[series] ?? [null, null];
  let skill = "Its skill could not be measured.";
  if (last !== null && average !== null) {
    const verdict = Math.max(last, average) < 0.995 ? "beats both baselines" : "does not beat both baselines";
    skill = `On the training steps its one-step RMSE is ${against(last, "the last value")} and ${against(average, "its average")}, so it ${verdict}.`;
  }
  part("chosen-skill").textContent = `Status: ${data.status[series]}. ${skill}`;
}

function link(end) {
  if (end >= data.names.length) return endName(end);
  return Object.assign(element("button", endName(end)), { onclick: () => choose(end) });
}

// An edge's row starts with its source and its target. `own` is the place of the chosen series in it.
function showEdges(id, title, series, own) {
  const [tested, estimates] = [data.tested, data.estimates].map((edges) => edges.filter((edge) => edge[own] === series));
  const other = own ? "source" : "target";
  const testedRow = ([source, target, lag, weight, lower, upper, q, directed]) => [
    link(own ? source : target),
    `${lag}${directed === 0 ? ", either way" : ""}`,
    number(weight),
    lower === null ? "" : `${number(lower)} to ${number(upper)}`,
    number(q),
  ];
  const none = data.isTested ? "No edge passes the test." : "The edges were not tested.";
  const parts = [tested.length ? table([other, "lag", "weight", "95% interval", "q-value"], tested.map(testedRow)) : element("p", none)];
  if (estimates.length) {
    const rows = estimates.map((edge) => [link(edge[1 - own]), String(edge[2]), number(edge[3])]);
    const aside = element("div", element("p", "Estimates, which may be noise:"), table([other, "lag", "weight"], rows));
    parts.push(Object.assign(aside, { className: "estimate" }));
  }
  part(id).replaceChildren(element("h4", title), ...parts);
}

function showCurves(series) {
  const isTested = (source, target) => data.tested.some((edge) => edge[0] === source && edge[1] === target);
  const curves = data.curves.filter(([source, target]) => source === series || target === series).slice(0, MOST_CURVES);
  const traces = curves.map(([source, target, weights]) => ({
    name: asLabel(`${endName(source)} → ${endName(target)}`) + (isTested(source, target) ? "" : " (estimate)"),
    x: weights.map((_, index) => index + 1),
    y: weights,
    line: { dash: isTested(source, target) ? "solid" : "dot" },
    hoverlabel: { namelength: -1 },
  }));
  part("curves").hidden = !traces.length;
  const xaxis = { title: { text: "lag" }, dtick: curves[0]?.[2].length < 12 ? 1 : undefined };
  draw("curves", traces, { xaxis, yaxis: { title: { text: "fitted weight" } }, showlegend: true, legend: {} });
}

function showPlaces(series) {
  const { axes, east, north, stretch } = data.places;
  const dots = { mode: "markers", hovertemplate: "%{text}<extra></extra>" };
  const traces = [
    { ...dots, x: east, y: north, text: data.names.map(asLabel), marker: { color: "#888", size: east.length > 500 ? 4 : 8 } },
    { x: [east[series]], y: [north[series]], text: [asLabel(data.names[series])], mode: "markers+text",
      textposition: "top center", hoverinfo: "skip", marker: { color: WARM, size: 13 } },
  ];
  const annotations = (data.arrows ?? [])
    .filter(([source, target]) => east[source] != null && east[target] != null)
    .map(([source, target, weight, directed]) => ({
      ax: east[source], ay: north[source], x: east[target], y: north[target], axref: "x", ayref: "y", text: "",
      arrowhead: directed === 0 ? 0 : 2, arrowwidth: 1.3, arrowcolor: weight > 0 ? WARM : INK, standoff: 4,
      opacity: source === series || target === series ? 1 : 0.3,
    }));
  return draw("places", traces, {
    height: 480, showlegend: false, hovermode: "closest", annotations, uirevision: "kept",
    xaxis: { title: { text: axes[0] }, zeroline: false },
    yaxis: { title: { text: axes[1] }, zeroline: false, scaleanchor: "x", scaleratio: stretch },
  });
}

function show(series) {
  part("chosen-name").textContent = data.names[series];
  part("choice-note").value = data.places ? "Point at a place to see its name, or click to choose it." : "";
  showSkill(series);
  showRecord(series);
  if (data.tested) {
    showEdges("driven-by", "What drives it", series, 1);
    showEdges("drives", "What it drives", series, 0);
  }
  if (data.curves) showCurves(series);
  if (data.places) showPlaces(series);
}

function choose(series) {
  part("chosen").value = data.names[series];
  show(series);
}

function showTyped() {
  const typed = part("chosen").value;
  const exact = data.names.indexOf(typed);
  const series = exact >= 0 ? exact : data.names.findIndex((name) => folded(name) === folded(typed));
  if (series >= 0) show(series);
  else if (typed) part("choice-note").value = `No series here is named "${typed}".`;
}

part("choices").append(...data.names.map((name) => new Option(name, name)));
part("chosen").addEventListener("input", showTyped);
addEventListener("pageshow", () => setTimeout(showTyped));
show(data.first);
if (data.places) part("places").on("plotly_click", ({ points }) => choose(points[0].pointIndex));
// A chart keeps its width on paper, where it would be cut.
for (const [event, width] of [["beforeprint", 640], ["afterprint", null]]) {
  addEventListener(event, () => document.querySelectorAll(".js-plotly-plot").forEach((chart) => Plotly.relayout(chart, { width })));
}
