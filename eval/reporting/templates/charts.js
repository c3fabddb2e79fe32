// The rate-distortion chart, its legend, and BD-rate against decode time.
const hiddenCurves = new Set();
// Matplotlib's marker codes as [corners, rotation in degrees, inner radius of a star].
const MARKERS = {
  o: [16, 0], s: [4, 45], "^": [3, 0], D: [4, 0], v: [3, 180], "<": [3, 270], ">": [3, 90],
  p: [5, 0], P: [8, 0, 0.4], X: [8, 45, 0.4], "*": [10, 0, 0.45], h: [6, 0],
};

function marker(style, x, y, radius) {
  const [corners, rotation, inner = 1] = MARKERS[style.marker];
  const points = Array.from({ length: corners }, (_, i) => {
    const angle = 2 * Math.PI * (i / corners + rotation / 360);
    const r = radius * (corners < 5 || inner < 1 ? 1.25 : 1) * (i % 2 ? inner : 1);
    return [x + r * Math.sin(angle), y - r * Math.cos(angle)];
  });
  return svg("polygon", { points: points.join(" "), stroke: style.colour, fill: style.hollow ? "#fff" : style.colour });
}

function line(style, points, width) {
  const dashes = style.dashes.map((length) => 1.5 * length).join(" ");
  return svg("polyline", { points: points.join(" "), fill: "none", stroke: style.colour, "stroke-width": width, "stroke-dasharray": dashes });
}

function scale([low, high], [from, to], logarithmic) {
  const warp = logarithmic ? Math.log : (value) => value;
  const place = (value) => from + ((to - from) * (warp(value) - warp(low))) / (warp(high) - warp(low));
  let ticks = [];
  if (logarithmic && high / low > 5) {
    for (let power = Math.floor(Math.log10(low)); 10 ** power <= high; power++) {
      ticks.push(...[1, 2, 5].map((digit) => digit * 10 ** power));
    }
  } else {
    const rough = (high - low) / 8, unit = 10 ** Math.floor(Math.log10(rough));
    const step = unit * [1, 2, 5, 10].find((digit) => digit * unit >= rough);
    ticks = Array.from({ length: 10 }, (_, i) => (Math.ceil(low / step) + i) * step);
  }
  place.ticks = ticks.filter((tick) => tick >= low && tick <= high).map((tick) => +tick.toPrecision(6));
  return place;
}

// Draws the grid, and returns the two scales and a layer that is clipped to it.
function axes(chart, height, across, up) {
  const width = 800, left = 58, right = width - 12, top = 10, bottom = height - 46;
  const x = scale(across.limits, [left, right], across.logarithmic), y = scale(up.limits, [bottom, top], false);
  const text = (label, attributes) => svg("text", { "text-anchor": "middle", fill: "#444", ...attributes }, String(label).replace(/^-/, "−"));
  const rule = (x1, y1, x2, y2, stroke = "#e6e9ed") => svg("line", { x1, y1, x2, y2, stroke });
  const box = [left, top, right - left, bottom - top];
  const layer = svg("svg", { x: left, y: top, width: box[2], height: box[3], viewBox: box.join(" ") });
  chart.setAttribute("viewBox", `0 0 ${width} ${height}`);
  chart.replaceChildren(
    ...x.ticks.flatMap((tick) => [rule(x(tick), top, x(tick), bottom), text(tick, { x: x(tick), y: bottom + 18 })]),
    ...y.ticks.flatMap((tick) => [rule(left, y(tick), right, y(tick)), text(tick, { x: left - 8, y: y(tick) + 4, "text-anchor": "end" })]),
    rule(left, top, left, bottom, "#444"), rule(left, bottom, right, bottom, "#444"),
    text(across.label, { x: (left + right) / 2, y: height - 6 }),
    text(up.label, { transform: `translate(14 ${(top + bottom) / 2}) rotate(-90)` }),
    layer,
  );
  return [x, y, layer];
}

function highlight(name) {
  for (const group of document.querySelectorAll("g.curve")) {
    group.classList.toggle("dimmed", name !== null && group.dataset.name !== name);
  }
}

function hoverSpot(name, title, x, y, text) {
  const spot = svg("circle", { class: "spot", cx: x, cy: y, r: 8, fill: "transparent" }), tip = byId("tip");
  spot.onpointerenter = (event) => {
    Object.assign(tip, { textContent: `${title}\n${text}`, hidden: false });
    tip.style.left = `${Math.min(event.clientX + 14, innerWidth - tip.offsetWidth - 20)}px`;
    tip.style.top = `${event.clientY + 14}px`;
    highlight(name);
  };
  spot.onpointerleave = () => { tip.hidden = true; highlight(null); };
  return spot;
}

function drawCurves(key, metric, curves) {
  const logarithmic = byId("log-rate").checked, [lowest, highest, ...qualities] = metric.frame;
  const across = { label: "Rate (bits per pixel)", limits: [logarithmic ? lowest : 0, highest], logarithmic };
  const [x, y, layer] = axes(byId("rd"), 540, across, { label: metric.label, limits: qualities });
  for (const { name, title, points, published } of [...curves].reverse()) {
    const style = study.styles[name], faint = published && name !== data.anchor;
    const group = svg("g", { class: "curve", "data-name": name }, line(style, points.map((p) => [x(p[0]), y(p[1])]), faint ? 1.3 : 2));
    for (const [bpp, shown, value] of points) {
      const text = `${bpp.toFixed(4)} bpp\n${key} ${value.toPrecision(5)}`;
      group.append(marker(style, x(bpp), y(shown), faint ? 3.2 : 3.8), hoverSpot(name, title, x(bpp), y(shown), text));
    }
    layer.append(group);
  }
}

function drawTimes(curves) {
  const timed = curves.filter((curve) => curve.decode && curve.rate !== null);
  if (byId("speed")) byId("speed").hidden = !timed.length;
  if (!timed.length) return;
  const times = timed.map((curve) => 1000 * curve.decode), rates = timed.flatMap((curve) => [curve.rate, ...(curve.interval ?? [])]);
  const margin = 0.1 * (Math.max(...rates) - Math.min(...rates)) + 1;
  const across = { label: "Decode time (ms an image, one thread)", limits: [Math.min(...times) / 1.6, Math.max(...times) * 3.2], logarithmic: true };
  const up = { label: "BD-rate (%)", limits: [Math.min(...rates) - margin, Math.max(...rates) + margin] };
  const [x, y, layer] = axes(byId("time"), 340, across, up);
  const spots = timed.map(({ decode, rate }) => [x(1000 * decode), y(rate)]);
  const taken = timed.map(({ interval }, i) => {
    const [left, level] = spots[i], ends = [level - 7, level + 7, ...(interval ?? []).map(y)];
    return { x: left - 7, y: Math.min(...ends), width: 14, height: Math.max(...ends) - Math.min(...ends) };
  });
  timed.forEach(({ name, title, decode, rate, range, interval }, i) => {
    const style = study.styles[name], [left, level] = spots[i], label = svg("text", {}, title);
    const group = svg("g", { class: "curve", "data-name": name },
      line({ ...style, dashes: [] }, (interval ?? []).map((end) => [left, y(end)]), 1.5),
      marker(style, left, level, 5),
      label,
      hoverSpot(name, title, left, level, `${signed(rate)}% from ${range}\n${(1000 * decode).toFixed(1)} ms`));
    layer.append(group);
    const [right, down] = placeLabel(label, left, level, taken, layer.viewBox.baseVal);
    if (down) group.prepend(svg("line", { x1: left, y1: level, x2: left + right, y2: level + down, stroke: "#aaa" }));
  });
}

// Puts a label at the nearest place beside its marker that is inside the frame and covers nothing.
function placeLabel(label, left, level, taken, frame) {
  const overlap = (a, b) => a.x < b.x + b.width && b.x < a.x + a.width && a.y < b.y + b.height && b.y < a.y + a.height;
  const inside = (a) => a.x >= frame.x && a.y >= frame.y && a.x + a.width <= frame.x + frame.width && a.y + a.height <= frame.y + frame.height;
  const offsets = Array.from({ length: 33 }, (_, i) => Math.ceil(i / 2) * (i % 2 ? -8 : 8)).flatMap((down) => [[10, down], [-10, down]]);
  const move = ([right, down]) => fill(label, { x: left + right, y: level + down + 4, "text-anchor": right > 0 ? "start" : "end" }, []).getBBox();
  const offset = offsets.map((o) => [o, move(o)]).find(([, box]) => inside(box) && !taken.some((other) => overlap(box, other)))?.[0] ?? offsets[0];
  taken.push(move(offset));
  return offset;
}

function drawLegend(curves) {
  byId("legend").replaceChildren(...curves.map(({ name, title }) => {
    const style = study.styles[name], sample = svg("svg", { width: 36, height: 14 }, line(style, [[0, 7], [36, 7]], 2), marker(style, 18, 7, 3.8));
    const button = html("button", { "aria-pressed": !hiddenCurves.has(name) }, sample, title);
    button.onclick = () => {
      if (!hiddenCurves.delete(name)) hiddenCurves.add(name);
      button.setAttribute("aria-pressed", !hiddenCurves.has(name));
      drawCharts();
    };
    button.onpointerenter = () => highlight(hiddenCurves.has(name) ? null : name);
    button.onpointerleave = () => highlight(null);
    return button;
  }));
}

function drawCharts() {
  const key = byId("metric").value, metric = data.metrics[key];
  const curves = metric.curves.filter((curve) => !hiddenCurves.has(curve.name));
  drawCurves(key, metric, curves);
  drawTimes(curves);
}

function showMetric() {
  const key = byId("metric").value;
  for (const group of document.querySelectorAll("[data-set]:not([hidden]) [data-metric]")) group.hidden = group.dataset.metric !== key;
  drawLegend(data.metrics[key].curves);
  drawCharts();
}

function startCharts() {
  offer("metric", data.order.map((key) => data.metrics[key].label), data.order);
  Object.assign(byId("mismatch"), { textContent: data.warning, hidden: !data.warning });
  byId("metric").onchange = showMetric;
  byId("log-rate").onchange = drawCharts;
  showMetric();
}
