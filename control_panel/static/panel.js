// Keeps a page's live regions up to date, and says so when it cannot. Pages work without it.
"use strict";

const SILENCE_MS = 5000;
const lost = document.getElementById("lost");
let feed = null;
let watchdog = 0;
let heardAt = new Date();

// Changes only what differs, so that focus, a selection or a click under way survives an update.
function patch(old, fresh) {
  if (old.nodeName !== fresh.nodeName) return old.replaceWith(fresh);
  if (old.nodeType !== Node.ELEMENT_NODE) {
    if (old.nodeValue !== fresh.nodeValue) old.nodeValue = fresh.nodeValue;
    return;
  }
  if (old.isEqualNode(fresh)) return;
  for (const name of old.getAttributeNames()) {
    if (!fresh.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  const olds = [...old.childNodes];
  const freshes = [...fresh.childNodes];
  freshes.forEach((child, at) => (at < olds.length ? patch(olds[at], child) : old.append(child)));
  olds.slice(freshes.length).forEach((child) => child.remove());
}

function showTrouble(cause) {
  lost.hidden = !cause;
  document.body.classList.toggle("stale", Boolean(cause));
  const age = Math.round((Date.now() - heardAt) / 1000);
  lost.querySelector("span").textContent = `(${cause}). What it shows is ${age} s old.`;
}

function expectMore() {
  clearTimeout(watchdog);
  watchdog = setTimeout(() => {
    showTrouble("the panel does not answer");
    connect();
  }, SILENCE_MS);
}

function update(event) {
  const regions = document.createElement("template");
  regions.innerHTML = JSON.parse(event.data).join("");
  for (const fresh of [...regions.content.children]) patch(document.getElementById(fresh.id), fresh);
  heardAt = new Date();
  showTrouble("");
  expectMore();
}

function disconnect() {
  clearTimeout(watchdog);
  feed?.close();
}

function signedOut() {
  disconnect();
  showTrouble("you have been signed out: load the page again");
}

// A page out of view holds no connection: a browser allows only six, and each costs a query.
function connect() {
  disconnect();
  if (document.hidden) return;
  feed = new EventSource(`${document.body.dataset.base}/events?view=${document.body.dataset.view}`);
  feed.addEventListener("update", update);
  feed.addEventListener("signed-out", signedOut);
  feed.addEventListener("trouble", (event) => {
    showTrouble(event.data);
    expectMore();
  });
  feed.addEventListener("error", async ({ target }) => {
    showTrouble("the panel does not answer");
    if (target.readyState !== EventSource.CLOSED) return;
    const answer = await fetch(`${document.body.dataset.base}/api/status`).catch(() => null);
    if (answer?.status === 401) signedOut();
  });
  expectMore();
}

document.addEventListener("visibilitychange", connect);
window.addEventListener("pagehide", disconnect);
window.addEventListener("pageshow", () => {
  document.querySelectorAll("form[aria-busy]").forEach((form) => form.removeAttribute("aria-busy"));
  connect();
});

document.addEventListener("keydown", (event) => {
  if (event.key !== "/" || event.target.matches("input, textarea, select")) return;
  event.preventDefault();
  document.getElementById("find").focus();
});

// A second click while the hub is applying the first must not send the command twice.
document.addEventListener("submit", (event) => {
  const form = event.target;
  if (form.method !== "post") return;
  if (form.hasAttribute("aria-busy")) return event.preventDefault();
  form.setAttribute("aria-busy", "true");
  for (const field of form.querySelectorAll(".numbers input")) field.disabled = !field.offsetParent;
});

// The other reports open on the day that is picked, whether or not it has been shown.
document.querySelector("input[name=day]")?.addEventListener("change", ({ target }) => {
  for (const tab of document.querySelectorAll(".tabs a[href*='?day=']")) tab.search = `day=${target.value}`;
});

const editor = document.getElementById("text");

// What is applied must be what was checked.
editor?.addEventListener("input", () => {
  document.getElementById("apply")?.remove();
  document.getElementById("checked")?.remove();
});

for (const link of document.querySelectorAll("[data-line]")) {
  link.addEventListener("click", (event) => {
    event.preventDefault();
    const lines = editor.value.split("\n").slice(0, Number(link.dataset.line));
    const end = lines.join("\n").length;
    editor.focus();
    editor.setSelectionRange(end - lines.at(-1).length, end);
    editor.scrollTop = (lines.length - 5) * parseFloat(getComputedStyle(editor).lineHeight);
  });
}
