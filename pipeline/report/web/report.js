const results = el("div", { id: "results" }), section = el("section");
const names = name => [...rows.map(row => row[name]), ...data.grids.flatMap(grid => name === "garment" ? grid.garments : grid.across === name ? grid.columns : [])]
  .sort((a, b) => a.localeCompare(b, "en", { numeric: true }));
const order = el("select", { "aria-label": "Order", change: () => filters.update() }, el("option", { value: "" }, "worst first"),
  el("option", { value: "name" }, "by name"), Object.keys(data.histograms).map(name => el("option", { value: name }, `by ${data.units[name].title}`)));
const filters = filterBar({
  status: STATUSES, garment: names("garment"), avatar: names("avatar"), pose: names("pose"), reason: data.reasons.map(line => line[1]),
  ...sum(Object.values(data.reviewed)) && { review: ["reviewed", "not reviewed"] },
}, filter => {
  const found = rows.filter(row => matches(row, filter)), above = section.getBoundingClientRect().top < 0;
  results.replaceChildren(el("p", { role: "status" }, tallied(found, filter)), ...paged(ordered(found, order.value), card));
  if (above) section.scrollIntoView();
}, order);
const show = filter => { filters.set(filter); section.scrollIntoView(); };

const made = data.counts.accepted + data.counts.rejected, turnable = Object.keys(data.views).length;
section.append(el("h2", {}, "Rows"), el("p", {}, el("small", {}, "Each layer of each garment, avatar and frame is a row. Worst first is rejected rows, then failed, then accepted. Click a picture to enlarge it.",
  turnable < made && ` ${number(turnable)} of the ${number(made)} meshes can be viewed in 3D, rejected ones first; a report made with --where has its own.`)), filters.node, results);
document.body.append(el("main", {},
  el("h1", {}, `Run ${data.name}`, data.where.length > 0 && `, only where ${data.where.join(" and ")}`),
  data.unfinished && el("p", { class: "cut" }, `${data.unfinished} The counts and shares below are of the rows so far.`), counts(show),
  data.dropped > 0 && el("p", { class: "cut" }, `Left out: ${counted(data.dropped, "row")} that the config no longer names. --where in_config=false shows them.`),
  total === 0 ? el("p", {}, "It has no rows.") : [
    reasons(show), el("div", { class: "grids" }, data.grids.map(grid => yieldGrid(grid, show))),
    el("p", { class: "controls" }, el("small", {}, "The share of rows accepted. Click a cell for its rows."),
      STATUSES.map(status => el("small", {}, el("span", { class: "swatch", style: `background: var(--pale-${status})` }), status))),
    made > 0 && el("h2", {}, "Metrics"), el("div", { class: "tiles" }, Object.entries(data.histograms).map(histogram)), section],
  data.library && el("details", {}, el("summary", {}, "The 3D view is vtk.js, with Vue. Their licences"), el("pre", {}, data.library.licences))));
filters.update();
