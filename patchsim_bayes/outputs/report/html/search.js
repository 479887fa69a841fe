// The search of the tables, whose rows are in the page from the start.

// Returns the function that shows the rows whose names hold some text.
export function startTable(holder) {
  const rows = [...holder.querySelectorAll("tbody tr")];
  const none = holder.querySelector(".none");
  const nameOf = (row) =>
    [...row.querySelectorAll("td:not(.number)")].slice(0, holder.dataset.names).map((cell) => cell.textContent);
  let names;
  return (query) => {
    if (!query && !names) return;
    names ??= rows.map((row) => nameOf(row).join("\n").toLowerCase());
    rows.forEach((row, index) => {
      if (row.hidden === names[index].includes(query)) row.hidden = !row.hidden;
    });
    none.hidden = rows.some((row) => !row.hidden);
  };
}
