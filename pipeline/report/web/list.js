// The report's rows, worst first.
const rows = data.rows.map(values => Object.fromEntries(data.columns.map((name, k) => [name, values[k]])));
const SOURCES = { self_intersection_ratio: "source_self_intersection_ratio", flicker: "source_flicker" };

function label(row) {
  const layer = row.layer || data.layered.includes(row.garment) ? ` layer ${row.layer}` : "";
  return `${row.garment}${layer} on ${row.avatar}${row.pose === "rest" && !row.frame ? "" : `, ${row.pose} frame ${row.frame}`}`;
}

// A picture that the page does not hold is looked for in the run's folder.
function picture(row, path, caption) {
  const source = path in data.pictures ? data.pictures[path] : "./" + path?.split("/").map(encodeURIComponent).join("/");
  return path && figure(source, caption, label(row), `This page does not hold ${path}, and it is not in the page's folder.`);
}

function verdict(row) {
  const reason = row.review ? row.review_reason : row.reason;
  return [el("p", { class: "status" }, el("b", {}, row.status), row.review && " in review", reason && `: ${reason}`),
    row.review && el("p", {}, `By its limits it is ${row.judged}`, row.judged_reason && `: ${row.judged_reason}`, ".")];
}

function card(row) {
  const measure = name => el("span", { title: `${name}: ${data.units[name].of}` }, `${data.units[name].title} `, el("b", {}, formatted(name, row[name])),
    row[SOURCES[name]] > 0 && ` (source ${formatted(name, row[SOURCES[name]])})`);
  const notes = [row.pose_flagged && "The posed body passes through itself.", row.notes].filter(Boolean);
  const result = ["result", row.cloth, row.layer > 0 && "over the layers under it"].filter(Boolean).join(", ");
  const pictures = el("div", { class: row.cloth ? "pictures draped" : "pictures" }, picture(row, row.source_preview, "source"), picture(row, row.preview, result));
  const play = event => { pictures.append(picture(row, row.sequence_preview, "sequence")); event.target.remove(); };
  return el("article", { class: row.status }, el("h3", {}, label(row), " ", el("code", { title: "The id, for lobofit review" }, row.id)), verdict(row),
    notes.map(note => el("p", {}, `Note: ${note}`)),
    el("p", { class: "measures" }, Object.keys(data.histograms).filter(name => row[name] !== null).map(measure)), pictures,
    el("p", { class: "controls" }, data.views[row.id] && el("button", { click: () => view(label(row), data.views[row.id]) }, "View in 3D"),
      row.sequence_preview && el("button", { click: play }, "Play the sequence"), row.mesh && el("small", {}, row.mesh)));
}

function matches(row, { text, reason, review, ...names }) {
  return Object.entries(names).every(([name, value]) => row[name] === value) && (!reason || row.causes.includes(reason))
    && (!review || Boolean(row.review) === (review === "reviewed"))
    && (!text || [label(row), row.reason, row.review_reason, row.notes, row.id].join(" ").toLowerCase().includes(text.trim().toLowerCase()));
}

// Rows that lack the figure go last. A lower squash is worse, and so is an area further from 1.
function ordered(found, name) {
  const badness = { squash: value => -value, area_ratio: value => Math.abs(value - 1) }[name] || (value => value);
  const key = row => row[name] === null ? -Infinity : badness(row[name]);
  if (name === "name") return found.toSorted((a, b) => label(a).localeCompare(label(b), "en", { numeric: true }));
  return name ? found.toSorted((a, b) => key(b) - key(a) || 0) : found;
}

function tallied(found, filter) {
  if (rows.length === total) return found.length === total ? `All ${counted(total, "row")}.` : `${number(found.length)} of ${counted(total, "row")}.`;
  const all = inRun(filter), shellWord = text => `'${text.replaceAll("'", "'\\''")}'`;
  if (all === found.length) return `${number(all)} of ${counted(total, "row")}.`;
  const where = [...data.where, ...["status", "garment", "avatar", "pose"].filter(name => filter[name]).map(name => `${name}=${filter[name]}`)];
  return [all === undefined ? `${counted(found.length, "row")} among the ${number(rows.length)} that this page holds, of ${number(total)}.`
    : `This page holds ${number(found.length)} of these ${counted(all, "row")}: the worst, and a sample.`,
  " For more of them: ", el("code", {}, `lobofit report RUN ${(where.length ? where : ["COLUMN=VALUE"]).map(text => "--where " + shellWord(text)).join(" ")}`)];
}
