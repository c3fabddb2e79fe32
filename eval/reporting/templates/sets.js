// Choosing the data set that every section shows. A section with nothing to show for it is hidden.
function showSet() {
  const index = byId("dataset").value;
  data = study.sets[index];
  for (const part of document.querySelectorAll("[data-set]")) part.hidden = part.dataset.set !== index;
  const sections = { curves: [data.order.length, startCharts], viewer: [data.views.length, startViewer], images: [data.images, startImages] };
  if (byId("speed")) byId("speed").hidden = true;
  for (const [id, [present, start]] of Object.entries(sections)) {
    if (byId(id)) byId(id).hidden = !present;
    if (present) start();
  }
}

offer("dataset", study.sets.map(({ name }) => name));
byId("dataset").onchange = showSet;
showSet();
