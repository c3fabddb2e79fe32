// The sortable table of images. Column 0 holds the names; missing values sort last either way.
function showImages(column = 0, direction = 1) {
  const mode = data.images.modes[byId("image-mode").value], table = byId("image-table");
  const rows = data.images.names.map((name, i) => [name, ...mode.values[i]]);
  rows.sort(({ [column]: a }, { [column]: b }) =>
    (a === null) - (b === null) || direction * (column ? a - b : a.localeCompare(b, "en", { numeric: true })));
  table.tHead.replaceChildren(html("tr", {}, ...["Image", ...mode.codecs].map((name, i) => {
    const button = html("button", {}, name);
    button.onclick = () => showImages(i, i === column ? -direction : 1);
    return html("th", i === column ? { "aria-sort": direction > 0 ? "ascending" : "descending" } : {}, button);
  })));
  const shown = (value) => (value === null ? "–" : mode.signed ? signed(value) : value.toFixed(2));
  table.tBodies[0].replaceChildren(...rows.map(([name, ...values]) =>
    html("tr", {}, ...[name, ...values.map(shown)].map((text) => html("td", {}, text)))));
}

function startImages() {
  offer("image-mode", data.images.modes.map(({ label }) => label));
  byId("image-mode").onchange = () => showImages();
  showImages();
}
