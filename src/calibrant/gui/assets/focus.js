addEventListener("focus", () => window.did_handshake && emitEvent("returned"));

// A screen is drawn anew after an edit. Give the focus back to what has taken its holder's place.
addEventListener("DOMContentLoaded", () => {
  const FOCUSABLE = ":is(button, a, input, textarea, [tabindex='0']):not(:disabled, [type='file'])";
  const keyOf = (each) => each.dataset.key ?? each.ariaLabel ?? each.textContent;
  const held = {};

  addEventListener("focusin", ({ target }) => {
    const part = target.closest("section")?.ariaLabel;
    if (target.closest(".sides")) held.page = { target, key: keyOf(target), part };
    if (target.closest(".dialog")) held.dialog = { target, key: keyOf(target), part };
  });

  function restore() {
    const dialog = document.querySelector(".dialog");
    const last = dialog ? held.dialog : held.page;
    if (!last || last.target.isConnected || document.activeElement !== document.body) return;
    const part = [...document.querySelectorAll("section")].find((s) => s.ariaLabel === last.part);
    if (dialog && !part) return;
    const near = [...(part ?? document).querySelectorAll(FOCUSABLE)].filter((e) => e.offsetParent);
    const heir = near.find((each) => keyOf(each) === last.key) ?? (part && near[0]);
    (heir ?? document.querySelector("h1"))?.focus({ preventScroll: true });
  }

  new MutationObserver(restore).observe(document.body, { childList: true, subtree: true });
});
