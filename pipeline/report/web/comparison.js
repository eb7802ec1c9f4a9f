function card(row) {
  const side = (caption, k) => figure(row.pictures[k], caption, row.label, row.absent[k]);
  return el("article", { class: row.kind }, el("h3", {}, row.label), el("p", { class: "status" }, el("b", {}, row.kind)),
    el("ul", {}, row.causes.map(cause => el("li", {}, cause))),
    row.pictures ? el("div", { class: "pictures" }, ["baseline", "this run"].map(side))
      : row.paths && el("p", {}, el("small", {}, `Its pictures are not in this page: ${row.paths.join(" and ")}.`)));
}

const results = el("div", { id: "results" });
const filters = filterBar({ verdict: data.rows.map(row => row.kind) }, ({ text = "", verdict }) => {
  const found = data.rows.filter(row => (!verdict || row.kind === verdict) && [row.label, row.id, ...row.causes].join(" ").toLowerCase().includes(text.trim().toLowerCase()));
  results.replaceChildren(el("p", { role: "status" }, `${number(found.length)} of the ${counted(data.rows.length, "row")} in this page.`), ...paged(found, card));
});
document.body.append(el("main", {}, el("h1", {}, data.headline), el("p", {}, el("small", {}, `Baseline: ${data.baseline}. This run: ${data.run}.`)),
  el("p", {}, data.runtime), data.cuts.map(cut => el("p", { class: "cut" }, cut)), data.rows.length > 0 && [filters.node, results]));
filters.update();
