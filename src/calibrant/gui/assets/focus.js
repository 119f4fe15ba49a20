addEventListener("focus", () => window.did_handshake && emitEvent("returned"));

// A screen is drawn anew after an edit. Give the focus back to what has taken its holder's place.
addEventListener("DOMContentLoaded", () => {
  const FOCUSABLE = ":is(button, a, input, textarea, [tabindex='0']):not(:disabled, [type='file'])";
  const keyOf = (each) => each.dataset.key ?? each.ariaLabel ?? each.textContent;
  let held = null;

  addEventListener("focusin", ({ target }) => {
    if (!target.closest(".sides")) return;
    const part = target.closest("section")?.ariaLabel;
    held = { target, key: keyOf(target), part };
  });

  function restore() {
    if (!held || held.target.isConnected || document.activeElement !== document.body) return;
    if (document.querySelector("[role='dialog']")) return;
    const part = [...document.querySelectorAll("section")].find((s) => s.ariaLabel === held.part);
    const near = [...(part ?? document).querySelectorAll(FOCUSABLE)].filter((e) => e.offsetParent);
    const heir = near.find((each) => keyOf(each) === held.key) ?? (part && near[0]);
    (heir ?? document.querySelector("h1"))?.focus({ preventScroll: true });
  }

  new MutationObserver(restore).observe(document.body, { childList: true, subtree: true });
});
