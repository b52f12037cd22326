"use strict";

const POLL_MS = 1500;
const HOLD_MS = 5000; // cards stay put this long after the pointer moved over them, or a click could hit another part
const VIEWS = { latest: "Latest", flagged: "Flagged", false_alarms: "False alarms", defects: "Confirmed defects", passed: "Passed" };
const FILINGS = {
  defective: [["false_alarms", "good", "False alarm"], ["defects", "defective", "Confirm defect"]],
  good: [["defects", "defective", "Missed defect"]],
};
const WORDS = { false_alarm: "filed as a false alarm", defect: "filed as a defect" };
const FOUND = 24;

const byId = (id) => document.getElementById(id);
const state = { show: "latest", asked: 0, heldUntil: 0, drawn: {}, fault: null };
const whole = (number) => number.toLocaleString("en");
const share = (part, all) => `${((100 * part) / all).toFixed(1)}%`;
const clock = (seconds) => {
  const time = new Date(1000 * seconds);
  return time.toDateString() === new Date().toDateString() ? time.toLocaleTimeString() : time.toLocaleString();
};
const pathOf = (name) => `models/${encodeURIComponent(name)}`;

// Strings among the children become text nodes, so no name is ever read as markup.
function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}
const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS(byId("chart").namespaceURI, tag), attributes, children);

// Only when its data has changed, so that focus and selected text outlast a poll.
function draw(id, data, children) {
  if (state.drawn[id] !== (state.drawn[id] = JSON.stringify(data))) byId(id).replaceChildren(...children());
}

// The token travels in a header. A cookie would also go along with other sites' requests.
async function ask(path, method = "GET", seconds = 10) {
  const headers = localStorage.token ? { Authorization: `Bearer ${localStorage.token}` } : {};
  const answer = await fetch(path, { method, headers, cache: "no-store", signal: AbortSignal.timeout(1000 * seconds) }).catch(() => {
    throw new Error("The server does not answer. What this page shows is out of date.");
  });
  byId("login").hidden = answer.status !== 401;
  if (answer.status === 401) throw new Error(localStorage.token ? "That token is wrong." : "");
  if (!answer.ok) throw new Error((await answer.json()).detail);
  return answer;
}

function drawProducts(models, chosen) {
  const sought = byId("search").value.toLowerCase();
  const link = (model) =>
    html(
      "a",
      { href: `#${new URLSearchParams({ product: model.name })}`, "aria-current": model === chosen, class: "error" },
      html("strong", {}, model.name),
      html("span", { class: "facts" }, model.inspected ? `${share(model.rejected, model.inspected)} of ${whole(model.inspected)} rejected` : "no parts yet"),
      html("span", { class: "verdict" }, [model.drift && "drift", model.problem && "file refused"].filter(Boolean).join(", ")),
    );
  const shown = models.filter((model) => model.name.toLowerCase().includes(sought));
  draw("products", [shown, chosen?.name], () => shown.map(link));
}

function drawHeading(model, { scores, keep }) {
  const rejected = scores.filter(([, , verdict]) => verdict === "defective").length;
  document.title = byId("title").textContent = model.name;
  byId("summary").textContent = scores.length
    ? `${share(rejected, scores.length)} rejected: ${whole(rejected)} of the last ${whole(scores.length)}.`
    : "No parts yet.";
  const { file, sha256, modified } = model.checkpoint;
  const megabytes = (bytes) => whole(Number((bytes / 1e6).toFixed(1)));
  const notes = [
    `Model: ${file} of ${new Date(modified).toLocaleString()} (${sha256.slice(0, 12)})`,
    keep ? `Kept photos take ${megabytes(keep.used)} of ${megabytes(keep.limit)} MB.` : "Nothing is recorded. To find parts and file photos, serve with --keep.",
    ...(model.watches_drift ? [] : ["Drift is not watched. Calibrate this model on five or more photos."]),
  ];
  draw("notes", notes, () => notes.map((note) => html("li", {}, note)));
  for (const button of byId("filters").children) {
    const counted = keep && button.value !== "latest";
    button.textContent = VIEWS[button.value] + (counted ? ` ${whole(keep[button.value] ?? 0)}` : "");
    button.hidden = !keep && !["latest", "flagged"].includes(button.value);
    button.setAttribute("aria-pressed", button.value === state.show && !byId("part").value);
  }
  byId("part").hidden = byId("yield").hidden = !keep;
}

function drawYield({ hours, kinds }) {
  const table = (head, rows) => [head, ...rows].map((cells, row) => html("tr", {}, ...cells.map((cell) => html(row ? "td" : "th", {}, cell))));
  const start = (hour) => new Date(hour).toLocaleString([], { weekday: "short", hour: "2-digit", minute: "2-digit" });
  const line = ({ hour, inspected, rejected, false_alarms, missed }) =>
    [start(hour), whole(inspected), share(inspected - rejected, inspected), ...[rejected, false_alarms, missed].map(whole)];
  const inspected = hours.reduce((sum, hour) => sum + hour.inspected, 0);
  const defects = Object.entries(kinds).map(([kind, count]) => [kind || "(none given)", whole(count), share(count, inspected)]);
  draw("hours", hours, () => table(["hour", "parts", "yield", "rejected", "false alarms", "missed"], hours.map(line)));
  draw("defects", defects, () => table(["kind of defect", "parts", "of all"], defects));
  const known = Object.keys(kinds).filter(Boolean).sort();
  draw("known", known, () => known.map((value) => html("option", { value })));
}

// Parts stand at even steps, so that a night's pause does not squeeze a shift into a corner.
function chart(scores, threshold) {
  const [left, right, top, bottom] = [62, 632, 8, 148];
  const high = Math.max(2 * threshold, ...scores.map(([, score]) => score));
  const across = (place) => left + 6 + ((right - left - 12) * place) / Math.max(scores.length - 1, 1);
  const up = (score) => bottom - ((bottom - top) * score) / high;
  const level = (score, label, kind = "") => [
    svg("line", { class: kind, x1: left, x2: right, y1: up(score), y2: up(score) }),
    svg("text", { x: left - 6, y: up(score) + 4, "text-anchor": "end" }, label),
  ];
  const last = scores.length - 1;
  const times = [[0, "start"], [last >> 1, "middle"], [last, "end"]].slice(0, last > 9 ? 3 : last < 0 ? 0 : 1);
  return [
    ...level(0, "0"),
    ...level(high, `score ${Number(high.toPrecision(2))}`),
    ...level(threshold, "threshold", "threshold"),
    ...times.map(([place, side]) => svg("text", { x: across(place), y: bottom + 16, "text-anchor": side }, clock(scores[place][0]))),
    ...scores.map(([time, score, verdict], place) =>
      svg("circle", { class: verdict, cx: across(place), cy: up(score), r: 2.5 }, svg("title", {}, `${score.toPrecision(3)} at ${clock(time)}`)),
    ),
  ];
}

function pictures(part) {
  const borders = ["halo", "outline"].map((kind) => svg("path", { class: kind, d: part.outline, transform: "translate(.5 .5)" }));
  const outlines = svg("svg", { viewBox: `0 0 ${part.size.join(" ")}`, preserveAspectRatio: "none" }, ...borders);
  const view = (layer) => html("div", { class: "view" }, html("img", { src: part.photo, alt: "Photo" }), layer);
  const pair = html("div", { class: "pair" }, view(outlines), view(html("img", { src: part.heat, alt: "Heat map" })));
  pair.style.setProperty("--aspect", part.size[0] / part.size[1]);
  return pair;
}

async function openPart(name, part) {
  const pair = pictures(part);
  byId("detail").replaceChildren(pair);
  byId("closer").showModal();
  if (!part.tray) return;
  const whole = new Image();
  whole.src = URL.createObjectURL(await (await ask(`${pathOf(name)}/kept/${part.id}`)).blob());
  whole.alt = "Photo";
  await whole.decode().then(() => pair.querySelector("img").replaceWith(whole), () => {}); // a browser shows no TIFF
  URL.revokeObjectURL(whole.src);
}

// A second click takes the filing back.
function filing(name, part) {
  const buttons = FILINGS[part.verdict].map(([tray, kind, label]) => html("button", { class: kind, value: tray }, label));
  const kind = html("input", { list: "known", maxlength: 40, placeholder: "Its kind, such as scratch", "aria-label": "Kind of defect", value: part.kind ?? "" });
  const mark = () => {
    buttons.forEach((button) => button.setAttribute("aria-pressed", button.value === part.tray));
    kind.hidden = part.tray !== "defects";
  };
  const file = async (choose) => {
    const tray = choose();
    const query = tray === "defects" ? `?${new URLSearchParams({ kind: kind.value })}` : "";
    try {
      await ask(`${pathOf(name)}/kept/${part.id}/${tray}${query}`, "POST");
      [part.tray, state.fault] = [tray, null];
    } catch (error) {
      state.fault = `The photo was not filed. ${error.message}`;
    }
    mark();
    refresh();
  };
  let turn = Promise.resolve(); // leaving the box by a click on a button files twice, and the order matters
  const inTurn = (choose) => () => (turn = turn.then(() => file(choose)));
  const home = part.verdict === "good" ? "passed" : "flagged";
  for (const button of buttons) button.addEventListener("click", inTurn(() => (part.tray === button.value ? home : button.value)));
  kind.addEventListener("change", inTurn(() => "defects"));
  mark();
  return html("div", { class: "filing" }, ...buttons, kind);
}

// Results of every product. One whose photo has gone is only a caption.
async function found(part) {
  const { results, next } = await (await ask(`results?${new URLSearchParams({ part, limit: FOUND })}`)).json();
  const asCard = async (result) => ({
    ...result,
    time: Date.parse(result.time) / 1000,
    name: result.part,
    regions: result.regions.length,
    kinds: [result.operator_kind ?? result.kind].filter(Boolean),
    ...(result.kept && (await (await ask(`${pathOf(result.product)}/cards/${result.id}`)).json())),
  });
  const note = next ? `These are the newest ${FOUND}.` : results.length ? null : "No part of that name is in the record.";
  return [await Promise.all(results.map(asCard)), note];
}

function card(name, part) {
  const regions = part.regions ? ` · ${part.regions} region${part.regions === 1 ? "" : "s"}` : "";
  const caption = html(
    "div",
    { class: "caption" },
    html("span", { class: "verdict" }, part.verdict),
    html("span", { class: "facts" }, `score ${part.score.toPrecision(3)}${[regions, ...(part.kinds ?? [])].join(" · ")}`),
    html("span", { class: "place" }, clock(part.time)),
    ...[part.name, part.product, part.reason, !part.tray && WORDS[part.operator]].filter(Boolean).map((text) => html("span", { class: "file" }, text)),
  );
  if (!part.photo) return html("article", { class: part.verdict }, caption);
  const pair = pictures(part);
  pair.addEventListener("click", () => openPart(name, part));
  return html("article", { class: part.verdict }, pair, caption, part.tray ? filing(name, part) : "");
}

function drawCards(name, cards, note) {
  const typing = document.activeElement.matches(".filing input");
  const view = JSON.stringify([state.show, name, byId("part").value]);
  const held = state.drawn.view === (state.drawn.view = view) && (typing || Date.now() < state.heldUntil);
  byId("held").style.visibility = held ? "visible" : "hidden";
  const children = () => [...cards.map((part) => card(part.product ?? name, part)), note ? html("p", { class: "message" }, note) : ""];
  if (!held) draw("photos", [view, note, cards.map((part) => [part.id, part.tray, part.kind])], children);
}

async function refresh() {
  const turn = ++state.asked;
  let alerts;
  try {
    const models = await (await ask("models")).json();
    const wanted = new URLSearchParams(location.hash.slice(1)).get("product");
    const model = wanted === null ? (models.find((one) => one.inspected) ?? models[0]) : models.find((one) => one.name === wanted);
    const parts = model?.checkpoint && (await (await ask(`${pathOf(model.name)}/parts?show=${state.show}`)).json());
    const yields = parts?.keep && (await ask(`${pathOf(model.name)}/yield`).then((answer) => answer.json(), () => null));
    const sought = parts?.keep && byId("part").value;
    const [cards, note] = sought ? await found(sought) : [parts?.cards, parts?.cards?.length ? null : "None."];
    if (turn !== state.asked) return; // a later click has overtaken this answer
    drawProducts(models, model);
    byId("product").hidden = !parts;
    if (parts) {
      drawHeading(model, parts);
      draw("chart", [parts.scores, model.threshold], () => chart(parts.scores, model.threshold));
      drawCards(model.name, cards, note);
      if (yields) drawYield(yields);
    }
    const problem = model?.problem && model.problem + (parts ? " The old model goes on serving." : "");
    alerts = [!model && "There is no such model in the folder.", model?.drift, problem, ...(parts?.problems ?? []), state.fault];
  } catch (error) {
    alerts = [error.message];
  }
  draw("alerts", alerts, () => alerts.filter(Boolean).map((text) => html("p", {}, text)));
}

function change(show) {
  Object.assign(state, { show, fault: null });
  byId("part").value = "";
  refresh();
}

async function saveResults() {
  const since = new Date(Date.now() - 24 * 3600e3).toISOString();
  const answer = await ask(`results?${new URLSearchParams({ product: byId("title").textContent, since, format: "csv" })}`, "GET", 600);
  const link = html("a", { href: URL.createObjectURL(await answer.blob()), download: "results.csv" });
  link.click();
  URL.revokeObjectURL(link.href);
}

for (const event of ["pointermove", "pointerdown", "keydown"]) {
  byId("photos").addEventListener(event, () => (state.heldUntil = Date.now() + HOLD_MS));
}
for (const button of byId("filters").children) button.addEventListener("click", () => change(button.value));
addEventListener("hashchange", () => change("latest"));
for (const id of ["search", "part"]) byId(id).addEventListener("input", refresh);
byId("csv").addEventListener("click", () => saveResults().catch((error) => (state.fault = `Nothing was saved. ${error.message}`)));
byId("close").addEventListener("click", () => byId("closer").close());
byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  localStorage.token = byId("token").value.trim();
  refresh();
});
(async function poll() {
  await refresh();
  setTimeout(poll, POLL_MS);
})();
