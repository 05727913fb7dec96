// Saving a chart as an image and as CSV.
function download(blob, name) {
  const link = Object.assign(document.createElement("a"), { href: URL.createObjectURL(blob), download: name });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60000);
}

const fileName = (title, extension) => `${title.replace(/[^\p{L}\p{N}]+/gu, "-").replace(/^-|-$/g, "").slice(0, 100) || "chart"}.${extension}`;

// Text that a spreadsheet would run gets an apostrophe in front.
const csvText = (text) => `"${text.replace(/^(?='*[=+\-@\t\r])/, "'").replaceAll('"', '""')}"`;

function saveCsv(chart, region, title) {
  const lines = ["region,chart,series,date,value,low_95,high_95,low_50,high_50"];
  for (const { kind, name, days, rows } of chart.layers) {
    const names = [region.name, chart.title, name ?? page.styles[kind].name].map(csvText);
    days.forEach((day, at) => {
      const values = [0, 1, 2, 3, 4].map((row) => rows[row]?.[at] ?? "");
      lines.push([...names, new Date(864e5 * day).toISOString().slice(0, 10), ...values].join(","));
    });
  }
  download(new Blob([lines.join("\n") + "\n"], { type: "text/csv" }), fileName(title, "csv"));
}

// The image stands alone, so it has its title and its own legend.
function saveImage(plot, kinds, title) {
  const source = plot.ctx.canvas, ratio = source.width / plot.width, line = 20, margin = 10;
  const canvas = document.createElement("canvas"), pen = canvas.getContext("2d");
  const height = 2 * margin + line + plot.height + line * (kinds.length + 1);
  Object.assign(canvas, { width: (plot.width + 2 * margin) * ratio, height: height * ratio });
  pen.scale(ratio, ratio);
  const write = (text, x, y, font) => Object.assign(pen, { font: `${font} system-ui, sans-serif`, fillStyle: "#1c2430" })
    .fillText(text, x, y, plot.width + margin - x);
  Object.assign(pen, { fillStyle: "#fff" }).fillRect(0, 0, canvas.width, canvas.height);
  write(title, margin, margin + 14, "600 15px");
  pen.drawImage(source, margin, margin + line, plot.width, plot.height);
  let y = margin + line + plot.height + 14;
  for (const style of kinds.map((kind) => page.styles[kind])) {
    Object.assign(pen, { fillStyle: style.colour }).fillRect(margin, y - 7, style.dots ? 6 : 18, style.dots ? 6 : 3);
    write(style.name, margin + 24, y, "12px");
    y += line;
  }
  write("Lines are medians. Bands are 95% intervals, and 50% within.", margin, y, "12px");
  canvas.toBlob((blob) => download(blob, fileName(title, "png")));
}
