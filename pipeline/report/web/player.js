// A sequence's GIF, which can be paused and stepped once the browser has decoded its pictures.

// Its pictures at equal intervals, and that interval in milliseconds. A GIF stores a run of equal pictures as a long one.
async function decoded(source) {
  const decoder = new ImageDecoder({ type: "image/gif", data: bytesOf(source.slice(source.indexOf(",") + 1)) }), stored = [];
  await decoder.tracks.ready;
  await decoder.completed;
  for (let frameIndex = 0; frameIndex < decoder.tracks.selectedTrack.frameCount; frameIndex++) {
    const { image } = await decoder.decode({ frameIndex });
    stored.push({ bitmap: await createImageBitmap(image), duration: image.duration / 1000 || 100 });
    image.close();
  }
  decoder.close();
  const interval = Math.min(...stored.map(({ duration }) => duration));
  return { interval, pictures: stored.flatMap(({ bitmap, duration }) => Array(Math.round(duration / interval)).fill(bitmap)) };
}

// `frames` are the sequence's numbers. The GIF of a long one has every nth. `own` is the number of the row's frame.
function transport({ pictures, interval }, frames, own) {
  const stride = Math.ceil(frames.length / pictures.length);
  const canvas = el("canvas", { width: pictures[0].width, height: pictures[0].height }), caption = el("span", { class: "frame" });
  let timer = null;
  const draw = k => {
    slider.value = (k + pictures.length) % pictures.length;
    canvas.getContext("2d").drawImage(pictures[slider.value], 0, 0);
    caption.textContent = `frame ${frames[slider.value * stride] ?? slider.value}${stride > 1 ? ` (one in ${stride} is drawn)` : ""}`;
  };
  const play = playing => {
    clearInterval(timer);
    timer = playing ? setInterval(() => canvas.isConnected ? draw(slider.valueAsNumber + 1) : play(false), interval) : null;
    toggle.textContent = playing ? "Pause" : "Play";
  };
  const step = by => () => { play(false); draw(slider.valueAsNumber + by); };
  const slider = el("input", { type: "range", min: 0, max: pictures.length - 1, "aria-label": "Frame", input: step(0) });
  const toggle = el("button", { click: () => play(timer === null) });
  const nearest = Math.min(Math.round(frames.indexOf(own) / stride), pictures.length - 1);
  const back = frames.includes(own) && el("button", { click: () => { play(false); draw(nearest); } }, "Go to this row");
  draw(0);
  play(true);
  return [canvas, el("p", { class: "controls" }, toggle, el("button", { click: step(-1) }, "Step back"), el("button", { click: step(1) }, "Step forward"), back, slider, caption)];
}

function player(row) {
  const held = data.pictures[row.sequence_preview], node = el("div", { class: "player" }, figures([picture(row.sequence_preview, "sequence")], label(row)));
  const say = (...words) => node.append(el("p", {}, el("small", {}, words)));
  if (!held) say("Only a page that holds a sequence can pause it: ", narrowing({ garment: row.garment, avatar: row.avatar, pose: row.pose }));
  else decoded(held).then(sequence => {
    node.firstChild.hidden = true;
    node.append(...transport(sequence, data.sequences[row.sequence]?.frames ?? [], row.frame));
  }, () => say("This browser cannot pause it. That takes ImageDecoder, and a page from a file or from HTTPS."));
  return node;
}
