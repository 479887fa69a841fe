const box = document.querySelector("nav input");
box.hidden = false;
box.addEventListener("input", () => {
  const wanted = box.value.trim().toLowerCase();
  for (const item of document.querySelectorAll("[data-name]")) {
    item.hidden = !item.dataset.name.toLowerCase().includes(wanted);
  }
  for (const note of document.querySelectorAll(".none")) {
    note.hidden = note.previousElementSibling.querySelector("[data-name]:not([hidden])") !== null;
  }
});
