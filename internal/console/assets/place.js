// What is selected lives in the address, so that links and the back button work.

export function place() {
  const parameters = new URLSearchParams(location.hash.slice(1));
  return { queue: parameters.get("queue") ?? "", tab: parameters.get("tab") ?? "status", focus: parameters.has("focus") };
}

export function linkTo(changes) {
  const { queue, tab, focus } = { ...place(), ...changes };
  if (!queue) return "#";
  return `#${new URLSearchParams({ queue, ...(tab !== "status" && { tab }), ...(focus && { focus }) })}`;
}

export const go = (changes) => (location.hash = linkTo(changes));

// A narrow screen shows one pane at a time.
export function showPane(name) {
  document.body.dataset.pane = name;
  for (const button of document.querySelectorAll("#panes button")) button.setAttribute("aria-current", button.dataset.pane === name);
}

export function select(queue, changes = {}) {
  go({ queue, ...changes });
  showPane("panel");
}

// Makes a link select the queue that it names, and keep the tab and focus of the moment.
export function selectsQueue(link, nameOf) {
  link.addEventListener("click", (event) => {
    if (event.ctrlKey || event.metaKey || event.shiftKey) return;
    event.preventDefault();
    select(nameOf());
  });
  return link;
}

export const queueHref = (queue) => `#${new URLSearchParams({ queue })}`;
