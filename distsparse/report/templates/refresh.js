async function refresh() {
  try {
    const response = await fetch(location.href, { cache: "no-store" });
    if (response.ok) {
      const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
      for (const open of document.querySelectorAll("details[open]")) {
        fresh.getElementById(open.id)?.setAttribute("open", "");
      }
      const { scrollTop, scrollLeft } = document.querySelector(".scroll") ?? {};
      document.querySelector("main").replaceWith(fresh.querySelector("main"));
      document.querySelector(".scroll")?.scrollTo(scrollLeft, scrollTop);
      document.title = fresh.title;
    }
    document.getElementById("offline").hidden = true;
  } catch {
    document.getElementById("offline").hidden = false;
  }
  setTimeout(refresh, 1000);
}
setTimeout(refresh, 1000);
