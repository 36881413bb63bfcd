// Sorts each table by a click on a heading, and filters it by an exact name.
"use strict";

const byName = new Intl.Collator(undefined, { numeric: true }).compare;
const asNumber = (text) => Number(text.replace("inf", "Infinity"));
// A name from several columns, such as "Bayern / 60+", is also found by each of its parts.
const namesIn = (cell) => [cell, ...cell.split(" / ")];
const folded = (name) => name.trim().normalize("NFKC").toLowerCase();

for (const frame of document.querySelectorAll(".table")) {
  const [search, place, count] = ["input", "select", "output"].map((tag) => frame.querySelector(tag));
  const body = frame.querySelector("tbody");
  const headings = [...frame.querySelectorAll("th")];
  const rows = [...body.rows].map((element) => ({ element, cells: [...element.cells].map((cell) => cell.textContent) }));
  const nameColumns = [...headings.keys()].filter((column) => headings[column].dataset.kind === "name");

  function filter() {
    const wanted = search?.value.trim() ?? "";
    const columns = nameColumns.filter((column) => !place?.value || headings[column].textContent === place.value);
    const has = (cells, spell) => columns.some((column) => namesIn(cells[column]).map(spell).includes(spell(wanted)));
    // Case is ignored only if no name is spelt exactly so, since "a" and "A" may be two series.
    const spell = rows.some(({ cells }) => has(cells, String)) ? String : folded;
    let shown = 0;
    for (const { element, cells } of rows) {
      element.hidden = wanted !== "" && !has(cells, spell);
      shown += !element.hidden;
    }
    const all = `${rows.length.toLocaleString("en")} row${rows.length === 1 ? "" : "s"}`;
    const where = columns.map((column) => headings[column].textContent).join(" or ");
    count.value = wanted ? `${shown.toLocaleString("en")} of ${all} have "${wanted}" as ${where}.` : `${all}.`;
  }

  function sortBy(heading, column) {
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    const compare = heading.dataset.kind === "number" ? (a, b) => asNumber(a) - asNumber(b) || 0 : byName;
    headings.forEach((other) => other.removeAttribute("aria-sort"));
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    rows.sort(({ cells: a }, { cells: b }) => !a[column] - !b[column] || sign * compare(a[column], b[column]));
    body.replaceChildren(...rows.map(({ element }) => element));
  }

  const names = new Set(rows.flatMap(({ cells }) => nameColumns.map((column) => cells[column])));
  frame.querySelector("datalist")?.append(...[...names].sort(byName).map((name) => new Option(name, name)));
  frame.addEventListener("input", filter);
  headings.forEach((heading, column) => heading.addEventListener("click", () => sortBy(heading, column)));
  // After Back, the browser puts the old text into the field only when it shows the page.
  addEventListener("pageshow", () => setTimeout(filter));
  filter();
}
