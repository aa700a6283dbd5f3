// Runs before the first paint, so that a page never flashes in the wrong theme or shows controls that cannot work.
document.documentElement.dataset.scripts = "on";
try {
  const theme = localStorage.getItem("fastset.theme");
  if (theme === "light" || theme === "dark") document.documentElement.dataset.theme = theme;
} catch {
  // Storage is switched off: the system's theme stands.
}
