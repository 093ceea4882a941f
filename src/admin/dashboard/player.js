// The demo's player.

import { find, instantiate, readable, write } from "./page.js";

/** @typedef {{authority: string | null, port: number, paths: string[]}} Playlist */

/** @param {Playlist} playlist */
export function showPlayer({ authority, port, paths }) {
  const card = instantiate("#player-card");
  const video = /** @type {HTMLVideoElement} */ (find("video", card));
  const menu = /** @type {HTMLSelectElement} */ (find("select", card));
  const proxy = `http://${authority ?? `${location.hostname}:${port}`}`;
  menu.append(...paths.map((path) => new Option(readable(path), proxy + path)));
  menu.addEventListener("change", () => {
    write("[role=status]", "", card);
    video.autoplay = true;
    video.src = menu.value;
  });
  video.addEventListener("error", () => write("[role=status]", "This browser cannot play that title.", card));
  video.src = menu.value;
  find("#side").prepend(card);
}
