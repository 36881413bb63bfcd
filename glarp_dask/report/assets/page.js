"use strict";

const byName = new Intl.Collator(undefined, { numeric: true }).compare;
const asNumber = (text) => Number(text.replace("inf", "Infinity"));

for (const table of document.querySelectorAll("table")) {
  const section = table.closest("section");
  const search = section.querySelector("input");
  const body = table.tBodies[0];
  const headings = [...table.tHead.rows[0].cells];
  const rows = [...body.rows].map((element) => ({ element, cells: [...element.cells].map((cell) => cell.textContent) }));
  // Names are searched, not measurements: "12" should find series 12, not every weight with those digits.
  const searched = (cells) => cells.filter((_, column) => headings[column].dataset.kind !== "f").join("\n").toLowerCase();

  function filter() {
    const words = search.value.toLowerCase().split(/\s+/);
    let shown = 0;
    for (const { element, cells } of rows) {
      const text = searched(cells);
      element.hidden = !words.every((word) => text.includes(word));
      shown += !element.hidden;
    }
    section.querySelector("output").value = `${shown.toLocaleString()} of ${rows.length.toLocaleString()} rows.`;
  }

  function sortBy(heading, column) {
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    const compare = heading.dataset.kind === "f" ? (a, b) => asNumber(a) - asNumber(b) || 0 : byName;
    headings.forEach((other) => other.removeAttribute("aria-sort"));
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    rows.sort(({ cells: a }, { cells: b }) => !a[column] - !b[column] || sign * compare(a[column], b[column]));
    body.replaceChildren(...rows.map(({ element }) => element));
  }

  search.addEventListener("input", filter);
  headings.forEach((heading, column) => heading.addEventListener("click", () => sortBy(heading, column)));
  filter();
}
