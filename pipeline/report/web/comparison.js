document.body.append(el("main", {}, el("h1", {}, data.headline), el("p", {}, data.runtime),
  data.rows.map(row => el("article", { class: row.kind }, el("h3", {}, row.label),
    el("p", { class: "status" }, `${row.kind}: ${row.causes.join("; ")}`),
    el("div", { class: "pictures" }, figure(row.pictures[0], "before"), figure(row.pictures[1], "after"))))));
