/**
 * The page's only script. The server renders everything, so this just picks a pipeline and fetches
 * the page again. Both of its addresses come from `location`, which carries the function key.
 */
export const SCRIPT = `
const REFRESH_MS = 10000;
const GIVE_UP_MS = 60000;

function show() {
  const sections = [...document.querySelectorAll("[data-pipeline]")];
  const chosen =
    sections.find((section) => "#" + section.dataset.pipeline === location.hash) ?? sections[0];
  for (const section of sections) section.hidden = section !== chosen;
  for (const tab of document.querySelectorAll(".tab")) {
    tab.setAttribute("aria-current", tab.hash === "#" + chosen.dataset.pipeline);
  }
  document.getElementById("json").href =
    location.pathname.replace(/\\/*$/, "/status") + location.search;
}

async function refresh() {
  try {
    const response = await fetch(location.href, { signal: AbortSignal.timeout(GIVE_UP_MS) });
    const page = new DOMParser().parseFromString(await response.text(), "text/html");
    const main = page.getElementById("main");
    if (!response.ok || !main) throw new Error("status " + response.status);
    const panes = () => [...document.querySelectorAll(".scroll")];
    const offsets = panes().map((pane) => [pane.scrollLeft, pane.scrollTop]);
    const focused = document.activeElement?.id;
    document.getElementById("main").replaceWith(main);
    document.title = page.title;
    document.body.classList.remove("stale");
    show();
    panes().forEach((pane, index) => pane.scrollTo(...(offsets[index] ?? [0, 0])));
    if (focused) document.getElementById(focused)?.focus({ preventScroll: true });
  } catch (error) {
    document.getElementById("stale-reason").textContent = error.message;
    document.body.classList.add("stale");
  }
}

async function keepFresh() {
  // Nobody reads a hidden tab, and whoever is selecting text is about to copy it.
  if (!document.hidden && getSelection().isCollapsed) await refresh();
  setTimeout(keepFresh, REFRESH_MS);
}

show();
addEventListener("hashchange", show);
document.addEventListener("visibilitychange", () => document.hidden || refresh());
setTimeout(keepFresh, REFRESH_MS);
`;
