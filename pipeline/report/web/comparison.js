const SIDES = ["baseline", "this run"];

function card(row) {
  const sides = row.pictures && SIDES.map((caption, k) => ({ source: row.pictures[k], caption, absent: row.absent[k] }));
  return el("article", { class: row.kind }, el("h3", {}, row.label, " ", el("code", { title: "The id, for lobofit review" }, row.id)),
    el("p", { class: "status" }, el("b", {}, row.kind)), el("ul", {}, row.causes.map(cause => el("li", {}, cause))),
    sides ? el("div", { class: "pictures" }, figures(sides, `${row.label} (${row.id})`))
      : row.paths && el("p", {}, el("small", {}, "Its pictures are not in this page."),
        row.paths.map((file, k) => file && el("small", { class: "line" }, `In the folder of ${k ? "this run" : "the baseline"}: `, path(file)))));
}

const results = el("div", { id: "results" });
const filters = filterBar({ verdict: menu("verdict", "any verdict", data.rows.map(row => row.kind)) }, ({ text = "", verdict }) => {
  const found = data.rows.filter(row => (!verdict || row.kind === verdict) && includes([row.label, row.id, ...row.causes].join(" "), text));
  results.replaceChildren(el("p", { role: "status" }, `${number(found.length)} of the ${counted(data.rows.length, "row")} in this page.`), ...paged(found, card));
});
document.body.append(el("main", {}, el("h1", {}, data.headline),
  el("p", {}, el("small", {}, written(), " This run: ", path(data.run), ". Baseline: ", path(data.baseline),
    data.baselineRun !== data.baseline && [", made from ", path(data.baselineRun)], ".")),
  el("p", {}, data.runtime), el("h2", {}, "What differs"),
  data.changes.length > 0 && el("div", { class: "scroll" },
    table(["Changed", "Baseline", "This run"], data.changes.map(cells => el("tr", {}, cells.map(text => el("td", {}, text)))))),
  data.notes.map(note => el("p", {}, note)),
  data.rows.length > 0 && [el("h2", {}, "Rows"), data.cuts.map(cut => el("p", { class: "cut" }, cut)),
    el("p", {}, el("small", {}, "Click a picture to flip between before and after at full size.")), filters.node, results]));
filters.update();
