"use strict";

const PAGE_SIZE = 60; // only one page of photos is ever in the document, however long the run
const BINS = 40;
const VERDICTS = ["defective", "suspect", "good", "ordinary", "uncalibrated", "error"];

const byId = (id) => document.getElementById(id);
const report = JSON.parse(byId("data").textContent);
const state = { verdict: "all", kind: null, matching: report.photos, page: 0, opened: 0 };
const whole = (number) => number.toLocaleString("en");
const counted = (number, noun) => `${whole(number)} ${noun}${number === 1 ? "" : "s"}`;
const countOf = (photos, verdict) => photos.filter((photo) => photo.verdict === verdict).length;
const folder = report.photos.map((photo) => photo.file).reduce(sharedFolder, report.photos[0]?.file ?? "");

function sharedFolder(one, other) {
  let length = 0;
  while (length < one.length && one[length] === other[length]) length++;
  return one.slice(0, length).replace(/[^/\\]*$/, "");
}

// Strings among the children become text nodes, so nothing in a file's name is ever read as markup.
function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}
const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS(byId("histogram").namespaceURI, tag), attributes, children);

function drawHeading() {
  const flagged = VERDICTS.slice(0, 2).reduce((sum, verdict) => sum + countOf(report.photos, verdict), 0);
  const errors = countOf(report.photos, "error");
  const scored = counted(report.photos.length - errors, "photo");
  document.title = byId("title").textContent = report.title;
  byId("summary").textContent =
    (report.threshold === null ? `${scored} scored` : `${whole(flagged)} of ${scored} flagged`) +
    (errors ? `. ${counted(errors, "more file")} could not be scored.` : ".");
  const notes = folder ? [`Folder: ${folder}`, ...report.notes] : report.notes;
  if (report.warning) byId("notes").append(html("li", { class: "error verdict", role: "alert" }, report.warning));
  byId("notes").append(...notes.map((note) => html("li", {}, note)));
  const stops = report.palette.map(([heat, r, g, b, a]) => `rgb(${r} ${g} ${b} / ${a / 255}) ${100 * heat}%`);
  byId("legend").style.setProperty("--palette", `linear-gradient(to right, ${stops.join()})`);
  byId("legend").hidden = report.threshold === null;
}

function drawHistogram() {
  const scored = report.photos.filter((photo) => photo.verdict !== "error");
  if (!scored.length) return;
  const anchor = report.threshold ?? scored[0].score;
  const low = scored.reduce((least, photo) => Math.min(least, photo.score), anchor);
  const high = scored.reduce((most, photo) => Math.max(most, photo.score), anchor);
  // A bin ends exactly at the threshold, so no bar holds scores from both sides of it.
  const step = (high - low) / (BINS - 2) || 0.01;
  const first = Math.ceil((low - anchor) / step) - 1;
  const bins = Array.from({ length: BINS }, () => []);
  for (const photo of scored) bins[Math.ceil((photo.score - anchor) / step) - 1 - first].push(photo);

  const [left, right, top, bottom] = [40, 545, 20, 128];
  const width = (right - left) / BINS;
  const across = (score) => left + ((score - anchor) / step - first) * width;
  const most = Math.max(...bins.map((bin) => bin.length));
  const chart = byId("histogram");
  for (const [y, count] of [[top, most], [bottom, 0]]) {
    chart.append(svg("line", { x1: left, x2: right, y1: y, y2: y }));
    chart.append(svg("text", { class: "count", x: left - 6, y: y + 4 }, whole(count)));
  }
  bins.forEach((bin, number) => {
    const x = left + number * width;
    let y = bottom;
    for (const verdict of VERDICTS.filter((verdict) => countOf(bin, verdict))) {
      const height = Math.max(3, (countOf(bin, verdict) / most) * (bottom - top)); // one among thousands still shows
      chart.append(svg("rect", { class: verdict, x: x + 1, y: (y -= height), width: width - 2, height }));
    }
    if (!bin.length) return;
    const tip = svg("title", {}, `${counted(bin.length, "photo")}, up to ${bin[0].score.toPrecision(3)}`);
    const target = chart.appendChild(svg("rect", { class: "bin", x, y: top, width, height: bottom - top }, tip));
    target.addEventListener("click", () => jumpTo(bin[0]));
  });
  const decade = 10 ** Math.floor(Math.log10(step * 5));
  const tick = [1, 2, 5, 10].map((factor) => factor * decade).find((size) => size >= step * 5);
  for (let score = Math.ceil(low / tick) * tick; across(score) <= right; score += tick) {
    chart.append(svg("text", { x: across(score), y: bottom + 14 }, String(Number(score.toPrecision(6)))));
  }
  chart.append(svg("text", { x: (left + right) / 2, y: bottom + 29 }, "score"));
  if (report.threshold !== null) {
    const x = across(anchor);
    const label = `threshold ${Number(anchor.toPrecision(3))}`;
    chart.append(svg("line", { class: "threshold", x1: x, x2: x, y1: top - 5, y2: bottom }));
    chart.append(svg("text", { class: "threshold", x: Math.min(x, right - 30), y: top - 9 }, label));
  }
}

function drawFilters() {
  for (const verdict of ["all", ...VERDICTS]) {
    const count = verdict === "all" ? report.photos.length : countOf(report.photos, verdict);
    if (!count) continue;
    const button = html("button", { class: verdict, value: verdict }, `${verdict} ${whole(count)}`);
    button.addEventListener("click", () => filter(verdict));
    byId("filters").append(button);
  }
}

const kindsOf = (photo) => [...new Set(photo.kinds?.filter(Boolean))];

// A second click on a kind shows all again.
function drawKinds() {
  for (const kind of [...new Set(report.photos.flatMap(kindsOf))].sort()) {
    const count = report.photos.filter((photo) => kindsOf(photo).includes(kind)).length;
    const button = html("button", { class: "defective", value: kind }, `${kind} ${whole(count)}`);
    button.addEventListener("click", () => filter("all", state.kind === kind ? null : kind));
    byId("kinds").append(button);
  }
}

function outlines(photo, numbered) {
  const [width, height] = photo.size;
  const drawing = svg("svg", { viewBox: `0 0 ${width} ${height}`, preserveAspectRatio: "none" });
  if (!photo.regions) return drawing;
  for (const kind of ["halo", "outline"]) {
    drawing.append(svg("path", { class: kind, d: photo.outline, transform: "translate(.5 .5)" })); // pixels' centres
  }
  const letter = Math.max(width, height) / 40;
  (numbered ? photo.regions : []).forEach(([x, y, across, down], number) => {
    drawing.append(svg("rect", { x, y, width: across, height: down }));
    drawing.append(svg("text", { x, y: Math.max(letter, y - letter / 3), "font-size": letter }, String(number + 1)));
  });
  return drawing;
}

function pictures(photo, large) {
  const sources = (large && photo.large) || photo.small;
  if (!sources) return html("p", { class: "message" }, photo.message ?? "The page holds no picture this far down.");
  const view = (...layers) => html("div", { class: "view" }, html("img", { src: sources.photo, alt: "Photo" }), ...layers);
  const heat = html("img", { src: sources.heat, alt: "Heat map" });
  const pair = html("div", { class: "pair" }, view(outlines(photo, large)), view(heat));
  pair.style.setProperty("--aspect", photo.size[0] / photo.size[1]);
  return pair;
}

function card(photo, large) {
  const facts = photo.verdict === "error" ? [] : [`score ${photo.score.toPrecision(3)}`];
  if (photo.regions) facts.push(counted(photo.regions.length, "region"), ...kindsOf(photo));
  else if (photo.verdict === "good" && photo.score > report.threshold) facts.push("only specks");
  const caption = html(
    "div",
    { class: "caption" },
    html("span", { class: "verdict" }, photo.verdict),
    html("span", { class: "facts" }, facts.join(" · ")),
    html("span", { class: "place" }, `#${whole(photo.place)}`),
    html("span", { class: "file" }, large ? photo.file : photo.file.slice(folder.length)),
  );
  if (photo.reason) caption.append(html("span", { class: "reason" }, photo.reason));
  return html("article", { class: photo.verdict }, pictures(photo, large), caption);
}

function regionTable(photo) {
  const row = (tag, cells) => html("tr", {}, ...cells.map((cell) => html(tag, {}, String(cell))));
  const rows = photo.regions.map((region, number) =>
    row("td", [number + 1, ...region.slice(0, -1).map(whole), region.at(-1).toPrecision(3), photo.kinds[number] ?? ""]),
  );
  return html("table", {}, row("th", ["region", "x", "y", "width", "height", "area", "peak", kindsOf(photo).length ? "kind" : ""]), ...rows);
}

function filter(verdict, kind = null) {
  const plain = (text) => text.normalize().toLowerCase();
  const sought = plain(byId("search").value);
  Object.assign(state, { verdict, kind });
  state.matching = report.photos.filter(
    (photo) => (verdict === "all" || photo.verdict === verdict) && (kind === null || kindsOf(photo).includes(kind)) && plain(photo.file).includes(sought),
  );
  for (const button of byId("filters").children) button.setAttribute("aria-pressed", kind === null && button.value === verdict);
  for (const button of byId("kinds").children) button.setAttribute("aria-pressed", button.value === kind);
  const pages = Math.max(1, Math.ceil(state.matching.length / PAGE_SIZE));
  byId("page").replaceChildren(...Array.from({ length: pages }, (_, page) => html("option", {}, `page ${page + 1}`)));
  showPage(0);
}

function showPage(page) {
  const start = page * PAGE_SIZE;
  const shown = state.matching.slice(start, start + PAGE_SIZE);
  const cards = shown.map((photo, number) => {
    const node = card(photo, false);
    node.tabIndex = 0;
    node.addEventListener("click", () => String(getSelection()) || openPhoto(start + number)); // names can be copied
    node.addEventListener("keypress", (event) => event.key === "Enter" && openPhoto(start + number));
    return node;
  });
  byId("photos").replaceChildren(...cards);
  state.page = byId("page").selectedIndex = page;
  byId("range").textContent = shown.length
    ? `${whole(start + 1)} to ${whole(start + shown.length)} of ${whole(state.matching.length)}, worst first`
    : "No file matches";
  byId("previous").disabled = page === 0;
  byId("next").disabled = start + PAGE_SIZE >= state.matching.length;
  scrollTo(0, Math.min(scrollY, document.querySelector("header").offsetHeight));
}

function jumpTo(photo) {
  byId("search").value = "";
  filter("all");
  showPage(Math.floor((photo.place - 1) / PAGE_SIZE));
  byId("photos").children[(photo.place - 1) % PAGE_SIZE].focus();
}

function openPhoto(position) {
  const photo = state.matching[position];
  if (!photo) return;
  state.opened = position;
  byId("detail").replaceChildren(card(photo, true), photo.regions ? regionTable(photo) : "");
  byId("link").hidden = !photo.link;
  byId("link").href = photo.link ?? "";
  if (!byId("closer").open) byId("closer").showModal();
}

report.photos.forEach((photo, number) => (photo.place = number + 1));
drawHeading();
drawHistogram();
drawFilters();
drawKinds();
filter("all");

byId("search").addEventListener("input", () => filter(state.verdict, state.kind));
byId("page").addEventListener("change", (event) => showPage(event.target.selectedIndex));
byId("previous").addEventListener("click", () => showPage(state.page - 1));
byId("next").addEventListener("click", () => showPage(state.page + 1));
byId("worse").addEventListener("click", () => openPhoto(state.opened - 1));
byId("milder").addEventListener("click", () => openPhoto(state.opened + 1));
byId("close").addEventListener("click", () => byId("closer").close());
byId("closer").addEventListener("keydown", (event) => {
  const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
  if (step) openPhoto(state.opened + step);
});
