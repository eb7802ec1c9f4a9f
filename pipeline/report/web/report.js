const results = el("div", { id: "results" }), section = el("section");
const names = name => name === "status" ? STATUSES : [...new Set(rows.map(row => row[name]).filter(Boolean))].sort(new Intl.Collator("en", { numeric: true }).compare);
const orders = [["name", "by name"], ...Object.keys(data.histograms).map(name => [name, `by ${data.units[name].title}`])];
const filters = filterBar({
  ...Object.fromEntries(data.menus.map(name => [name, menu(name, `any ${name.replaceAll("_", " ")}`, names(name))])),
  reason: menu("reason", "any reason", data.reasons.map(({ cause, text }) => [cause, text])),
  ...sum(Object.values(data.reviewed)) && { review: menu("review", "any review", ["reviewed", "not reviewed"]) },
  order: menu("Order", "worst first", orders),
}, ({ order, ...filter }) => {
  const found = rows.filter(row => matches(row, filter)), above = section.getBoundingClientRect().top < 0;
  results.replaceChildren(el("p", { role: "status" }, tallied(found, filter)), ...paged(ordered(found, order), card));
  if (above) section.scrollIntoView();
});
const show = filter => { filters.set(filter); section.scrollIntoView(); };

const made = data.counts.accepted + data.counts.rejected, turnable = Object.keys(data.views).length;
section.append(el("h2", {}, "Rows"), el("p", {}, el("small", {}, "Each layer of each garment, avatar and frame is a row. Worst first is rejected rows, then failed, then accepted. Click a picture to enlarge it.",
  turnable < made && ` ${number(turnable)} of the ${number(made)} meshes can be viewed in 3D, rejected ones first; a report made with --where has its own.`)),
  made > 0 ? el("p", {}, el("small", {}, "To overrule the limits, run ", command("review", data.run, "ID", "--accept"), " or ", el("code", {}, "--reject"),
    " with one or more ids, and ", el("code", {}, "--why TEXT"), " if you like. Then reload this page: it keeps its filters.")) : "", filters.node, results);
document.body.append(el("main", {},
  el("h1", {}, `Run ${data.name}`, data.where.length > 0 && `, only where ${data.where.join(" and ")}`),
  el("p", {}, el("small", {}, written(), " Paths are relative to ", path(data.folder), ". To write it again: ",
    command("report", data.run, data.where.map(condition => ["--where", condition])))),
  data.unfinished && el("p", { class: "cut" }, `${data.unfinished} The counts and shares below are of the rows so far.`), counts(show),
  data.dropped > 0 && el("p", { class: "cut" }, `Left out: ${counted(data.dropped, "row")} that the config no longer names. --where in_config=false shows them.`),
  total === 0 ? el("p", {}, "It has no rows.") : [
    reasons(show), wholes(show), yields(show),
    made > 0 && el("h2", {}, "Metrics"), el("div", { class: "tiles" }, Object.entries(data.histograms).map(histogram)), section],
  data.library && el("details", {}, el("summary", {}, "The 3D view is vtk.js, with Vue. Their licences"), el("pre", {}, data.library.licences))));
filters.update();
