// Keeps #followed up to date by fetching its page again. It uses `patch` from panel.js.
"use strict";

const FOLLOW_EVERY_MS = 1000;
const MAX_FOLLOWED_MESSAGES = 500;
// Another pair's commit may be stored a little out of turn.
const OVERLAP_MS = 2000;
const followed = document.getElementById("followed");

// Messages that are shown already stay as they are, so that an open one stays open.
function addMessages(fresh) {
  const entries = [...fresh.querySelectorAll(".entry")];
  if (!entries.length) return;
  const overlaps = entries.some((entry) => document.getElementById(entry.id));
  // More than a page has come, and the list must not hide a gap.
  if (!overlaps && "full" in fresh.dataset) followed.replaceChildren();
  followed.querySelector(".empty")?.remove();
  let above = null;
  for (const entry of entries) {
    const shown = document.getElementById(entry.id);
    if (!shown) above ? above.after(entry) : followed.prepend(entry);
    above = shown ?? entry;
  }
  [...followed.children].slice(MAX_FOLLOWED_MESSAGES).forEach((entry) => entry.remove());
}

async function follow() {
  const address = new URL(location.href);
  const newest = followed.querySelector(".entry")?.dataset.at;
  if (newest) address.searchParams.set("since", new Date(Date.parse(newest) - OVERLAP_MS).toISOString());
  const answer = await fetch(address, { redirect: "error" });
  const fresh = new DOMParser().parseFromString(await answer.text(), "text/html").getElementById("followed");
  if (!answer.ok || !fresh || followed.querySelector("form[aria-busy]")) return;
  if ("list" in followed.dataset) addMessages(fresh);
  else patch(followed, fresh);
}

// panel.js says so when the panel cannot be reached, so a failure here only waits for the next turn.
async function keepFollowing() {
  if (!document.hidden) await follow().catch(() => {});
  setTimeout(keepFollowing, FOLLOW_EVERY_MS);
}

setTimeout(keepFollowing, FOLLOW_EVERY_MS);
