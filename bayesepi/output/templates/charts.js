// Drawing the charts of chart_data.py.
"use strict";
const page = JSON.parse(document.getElementById("chart-data").textContent);
const HEIGHT = 230;

const number = (value) => value.toLocaleString("en", { maximumSignificantDigits: value < 100 ? 3 : 12 });
const short = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const date = (seconds, parts) => new Date(1000 * seconds).toLocaleDateString("en-GB", { timeZone: "UTC", ...parts });

function element(tag, parent, text = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent: text }));
}

// Round values on a log axis: powers of ten, with their doubles and fives where there is room.
function logTicks(low, high) {
  const decades = Math.log10(high / low), step = Math.ceil(decades / 6), ticks = [];
  const digits = decades < 0.8 ? [1, 1.2, 1.5, 2, 3, 4, 5, 6, 8] : decades < 2.5 ? [1, 2, 5] : [1];
  for (let power = Math.floor(Math.log10(low)); power <= Math.log10(high); power += step) {
    ticks.push(...digits.map((digit) => Number(`${digit}e${power}`)));
  }
  return ticks.filter((tick) => low <= tick && tick <= high);
}

// An upright line on each marked day. Its label moves right until it is clear of other lines and labels.
function drawMarks(plot, marks) {
  const { ctx: pen, bbox: box } = plot, gap = 3 * devicePixelRatio, size = 11 * devicePixelRatio;
  const shown = marks.map(({ day, label }) => ({ label, x: plot.valToPos(86400 * day, "x", true) }))
    .filter(({ x }) => box.left <= x && x <= box.left + box.width);
  let left = box.left;
  for (const { x, label } of shown) {
    left = Math.max(left, x + gap);
    for (const other of shown) if (left - gap < other.x && other.x < left + size) left = other.x + gap;
    pen.save();
    Object.assign(pen, { fillStyle: "#5b6675", font: `${size}px system-ui, sans-serif`, textAlign: "right", textBaseline: "top" });
    pen.fillRect(x, box.top, devicePixelRatio, box.height);
    pen.translate(left, box.top);
    pen.rotate(-Math.PI / 2);
    pen.fillText(label, 0, 0, box.height);
    pen.restore();
    left += size + gap;
  }
}

// A layer has one row of dots or of a thin line, or the rows of a fan: its median, and then the ends of its intervals.
function draw(chart, region, holder, options) {
  const days = [...new Set(chart.layers.flatMap((layer) => layer.days))].filter((day) => day > options.since).sort((a, b) => a - b);
  if (!days.length) return null;
  const title = region.label ? `${region.label}: ${chart.title}` : chart.title;
  const figure = element("figure", holder), caption = element("figcaption", figure);
  element("span", caption, title);
  const onDays = (layer, row) => {
    const known = new Map(layer.days.map((day, at) => [day, row[at]]));
    return days.map((day) => known.get(day) ?? null);
  };
  const layers = chart.layers.map((layer) => ({ ...layer, rows: layer.rows.map((row) => onDays(layer, row)) }));
  const every = layers.flatMap((layer) => layer.rows.flat()).filter((value) => value > 0);
  const log = options.log && every.length > 0;
  const highest = every.reduce((a, b) => Math.max(a, b), chart.least), lowest = every.reduce((a, b) => Math.min(a, b), highest) / 2;
  const central = Math.max(chart.least, ...layers.flatMap((layer) => layer.rows[0]));
  const top = 1.06 * (log ? highest : Math.min(highest, 3 * central)) || 1;
  const data = [days.map((day) => 86400 * day)], series = [{}], bands = [];
  for (const layer of layers) {
    const style = page.styles[layer.kind], isFan = layer.rows.length > 1, isLine = !isFan && !style.dots;
    layer.rows.forEach((row, at) => {
      data.push(log ? row.map((value) => value === null ? null : Math.max(value, lowest)) : row);
      const points = { show: style.dots || layer.days.length === 1, size: days.length > 130 ? 4 : 6, stroke: style.colour, fill: style.hollow ? "#fff" : style.colour };
      series.push({ stroke: style.colour, width: isLine ? 1 : isFan && !at ? 2 : 0, dash: style.dash, spanGaps: true, points });
      if (at && at % 2 === 0) bands.push({ series: [data.length - 1, data.length - 2], fill: style.colour + "2b" });
    });
  }
  const frame = element("div", figure), values = element("p", figure);
  Object.assign(frame, { tabIndex: 0, role: "img", ariaLabel: `${title}. The arrow keys read out its values.` });
  Object.assign(values, { className: "values", ariaLive: "polite" });
  const resting = highest > top ? `An interval reaches ${number(highest)}; the log scale shows it.` : "";
  const readOut = ({ cursor: { idx } }) => {
    const texts = layers.filter((layer) => idx != null && layer.rows[0][idx] !== null).map(({ kind, name, rows }) => {
      const [middle, low, high] = rows.map((row) => number(row[idx]));
      return `${name ? `${name}:` : page.styles[kind].name} ${middle}` + (low ? ` (${low} to ${high})` : "");
    });
    values.textContent = texts.length ? `${date(data[0][idx], { dateStyle: "medium" })}: ${texts.join("; ")}` : resting;
  };
  const markLevel = (plot) => {
    const y = plot.valToPos(chart.least, "y", true);
    if (chart.least) Object.assign(plot.ctx, { fillStyle: "#1c2430" }).fillRect(plot.bbox.left, y, plot.bbox.width, 1);
  };
  const parts = days.at(-1) - days[0] > 300 ? { month: "short", year: "numeric" } : { day: "numeric", month: "short" };
  const plot = new uPlot({
    width: frame.clientWidth, height: HEIGHT, series, bands, legend: { show: false },
    tzDate: (seconds) => uPlot.tzDate(new Date(1000 * seconds), "Etc/UTC"),
    cursor: { y: false, points: { show: false }, drag: { x: false } },
    scales: { y: { distr: log ? 3 : 1, range: () => [log ? lowest : 0, top] } },
    axes: [
      { space: 75, size: 30, grid: { show: false }, values: (_, ticks) => ticks.map((tick) => date(tick, parts)) },
      {
        size: 56, grid: { width: 1 }, values: (_, ticks) => ticks.map((tick) => short.format(tick)),
        ...(log && { splits: () => logTicks(lowest, top), filter: (_, ticks) => ticks }),
      },
    ],
    hooks: { setCursor: [readOut], ready: [readOut], draw: [markLevel, (plot) => drawMarks(plot, region.marks)] },
  }, data, frame);
  frame.addEventListener("keydown", ({ key }) => {
    const step = { ArrowLeft: -1, ArrowRight: 1 }[key];
    const at = Math.min(Math.max((plot.cursor.idx ?? days.length - 1) + step, 0), days.length - 1);
    if (step) plot.setCursor({ left: plot.valToPos(data[0][at], "x"), top: 1 });
  });
  const saving = Object.assign(element("span", caption, "Save as"), { className: "saving" });
  const kinds = [...new Set(chart.layers.map((layer) => layer.kind))];
  element("button", saving, "image").addEventListener("click", () => saveImage(plot, kinds, title));
  element("button", saving, "CSV").addEventListener("click", () => saveCsv(chart, region, title));
  return plot;
}
