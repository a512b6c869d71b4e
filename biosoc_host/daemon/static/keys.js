// Keyboard shortcuts. Starting and stopping a recording have none, so that no stray key can do either.

/** `shortcuts()` gives the actions of the view that is showing, by key in lower case. */
export function connectKeys(shortcuts) {
  addEventListener("keydown", (event) => {
    if (document.querySelector("dialog[open]") || event.defaultPrevented) return;
    if (event.key === "Escape") return event.target.blur();
    // Many keyboards need AltGr, which some systems report as Ctrl and Alt, for the brackets.
    const modified = event.metaKey || event.ctrlKey !== event.altKey;
    // French keyboards need Shift for digits, so the key's place counts.
    const key = /^Digit[1-9]$/.test(event.code) && !event.altKey && /^[^[\]+=-]$/.test(event.key) ? event.code.at(-1) : event.key;
    const action = shortcuts()[key?.toLowerCase()];
    const moves = /^(Arrow|Home|End|[,.]$)/.test(key);
    if (!action || modified || (event.repeat && !moves)) return;
    if (event.target.matches(moves ? "input, select" : 'input:not([type="range"]), form select')) return;
    event.preventDefault();
    action();
  });
}
