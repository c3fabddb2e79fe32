// The codecs side by side. All tiles share one zoom and one centre.
const FULL_SCALE_ERROR = 32;
const centre = { x: 0.5, y: 0.5 };
let tiles = [];

async function loadPicture(address) {
  const image = new Image();
  await new Promise((resolve) => Object.assign(image, { onload: resolve, src: address }));
  const canvas = html("canvas", { width: image.width, height: image.height });
  canvas.getContext("2d").drawImage(image, 0, 0);
  return canvas;
}

function errorMap(original, decoded) {
  const { width, height } = original;
  const [a, b] = [original, decoded].map((canvas) => canvas.getContext("2d").getImageData(0, 0, width, height).data);
  const map = new ImageData(width, height), canvas = html("canvas", { width, height });
  for (let i = 0; i < a.length; i += 4) {
    const error = Math.hypot(a[i] - b[i], a[i + 1] - b[i + 1], a[i + 2] - b[i + 2]) / Math.sqrt(3);
    const heat = (765 * error) / FULL_SCALE_ERROR; // black, red, yellow, white; the array clamps
    map.data.set([heat, heat - 255, heat - 510, 255], i);
  }
  canvas.getContext("2d").putImageData(map, 0, 0);
  return canvas;
}

function drawTiles() {
  const zoom = +byId("zoom").value, errors = byId("error-map").checked, half = 0.5 / zoom;
  byId("zoom-shown").textContent = `${zoom}×`;
  byId("error-scale").hidden = !errors;
  for (const axis of "xy") centre[axis] = Math.min(Math.max(centre[axis], half), 1 - half);
  for (const { canvas, picture, map } of tiles) {
    const { width, height } = canvas, context = canvas.getContext("2d");
    const left = Math.round((half - centre.x) * width * zoom), top = Math.round((half - centre.y) * height * zoom);
    context.imageSmoothingEnabled = false;
    context.drawImage((errors && map) || picture, left, top, width * zoom, height * zoom);
  }
}

function tileCanvas({ width, height }) {
  const canvas = html("canvas", { width, height });
  canvas.onpointerdown = (event) => canvas.setPointerCapture(event.pointerId);
  canvas.onpointermove = (event) => {
    if (!event.buttons) return;
    centre.x -= event.movementX / (width * byId("zoom").value);
    centre.y -= event.movementY / (height * byId("zoom").value);
    drawTiles();
  };
  return canvas;
}

async function showView() {
  const view = data.views[byId("view").value];
  const entries = [{ name: "Original", picture: view.original }, ...view.tiles];
  const pictures = await Promise.all(entries.map((entry) => entry.picture && loadPicture(entry.picture)));
  if (view !== data.views[byId("view").value]) return; // another was chosen while these loaded
  tiles = [];
  byId("tiles").replaceChildren(...entries.map(({ name, bpp, psnr, error }, i) => {
    const figures = bpp ? `${bpp.toFixed(3)} bpp, ${psnr === null ? "exact" : `${psnr.toFixed(2)} dB`}` : "";
    const missed = Math.abs(bpp / view.bpp - 1) > 0.1 ? " (the nearest rate found)" : "";
    const figure = html("figure", {}, html("figcaption", {}, html("b", {}, name), error ?? figures + missed));
    if (pictures[i]) {
      tiles.push({ canvas: tileCanvas(pictures[i]), picture: pictures[i], map: i && errorMap(pictures[0], pictures[i]) });
      figure.prepend(tiles.at(-1).canvas);
    }
    return figure;
  }));
  drawTiles();
}

function startViewer() {
  offer("view", data.views.map((view) => `${view.image} at ${view.bpp} bpp`));
  byId("view").onchange = showView;
  byId("zoom").oninput = byId("error-map").onchange = drawTiles;
  showView();
}
